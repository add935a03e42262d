#include <errno.h>
#include <inttypes.h>

#include "client/fsck/pass.h"
#include "format/replication.h"

#define DIGEST_TIMEOUT_NS SECONDS(120)

struct copy {
    struct pass *pass;
    uint32_t partition;
    const Pb__Metaserver *server;
    int error;
    rpc_reply reply;
};

/* A large partition takes a while, but a server that is down is not waited for. */
static int check_server(void *context)
{
    const struct copy *copy = context;
    const Pb__Metaserver *now = map_metaserver(router_map(copy->pass->router), copy->server->id);
    if (!now || !now->up)
        return -ETIMEDOUT;
    router_refresh(copy->pass->router);
    return 0;
}

static void ask_for_digest(void *argument)
{
    struct copy *copy = argument;
    struct rpc *rpc = copy->pass->rpc;
    Pb__DigestRequest body = PB__DIGEST_REQUEST__INIT;
    body.partitions = &copy->partition;
    body.n_partitions = 1;
    struct rpc_request request = {.method = &method_digest, .body = &body};
    struct rpc_patience patience = {SECONDS(1), .check = check_server, copy};
    link_id link = rpc_dial(rpc, copy->server->address, method_digest.lane);
    copy->error = rpc_call_patiently(rpc, link, &request, &patience,
                                     env_after(copy->pass->env, DIGEST_TIMEOUT_NS), &copy->reply);
    if (!copy->error && ((Pb__DigestReply *)copy->reply.body)->n_copies != 1)
        copy->error = -EPROTO;
}

static const Pb__CopyDigest *digest_of(const struct copy *copy)
{
    return ((Pb__DigestReply *)copy->reply.body)->copies[0];
}

static void compare(struct pass *pass, const struct copy *primary, const struct copy *copy)
{
    if (copy->error) {
        pass_report(pass, 0, 0, "%s cannot show its copy of partition %u: %s", copy->server->name,
                    copy->partition, error_text(copy->error));
    } else if (!digest_of(copy)->whole) {
        pass_report(pass, 0, 0, "%s has only a part of partition %u", copy->server->name,
                    copy->partition);
    } else if (!primary->error) {
        /* On a busy partition the positions differ, but never twice in the same way. */
        const Pb__CopyDigest *a = digest_of(primary), *b = digest_of(copy);
        if (a->position != b->position)
            pass_report(pass, 0, 0,
                        "partition %u is at %" PRIu64 " on %s, but at %" PRIu64 " on %s",
                        copy->partition, a->position, primary->server->name, b->position,
                        copy->server->name);
        else if (a->digest != b->digest)
            pass_report(pass, 0, 0, "the copies of partition %u on %s and %s differ",
                        copy->partition, primary->server->name, copy->server->name);
    }
}

static int check_partition(struct pass *pass, uint32_t index)
{
    g_autoptr(cluster_map) map = map_ref(router_map(pass->router));
    const Pb__Partition *partition = map_partition(map, index);
    g_autofree struct copy *copies = g_new0(struct copy, partition->n_copies + 1);
    struct fiber_group group = {0};
    for (size_t i = 0; i < partition->n_copies; i++) {
        copies[i] = (struct copy){pass, index, map_metaserver(map, partition->copies[i])};
        fiber_group_spawn(pass->env, &group, ask_for_digest, &copies[i]);
    }
    fiber_group_join(pass->env, &group);

    int error = 0;
    for (size_t i = 0; i < partition->n_copies; i++) {
        if (copies[i].error == -EINTR || copies[i].error == -ECANCELED)
            error = copies[i].error;
        compare(pass, &copies[0], &copies[i]);
    }
    for (size_t i = 0; i < partition->n_copies; i++)
        rpc_reply_clear(&copies[i].reply);
    return error;
}

int copies_check(struct pass *pass)
{
    int error = 0;
    for (uint32_t index = 0; !error && map_partition(router_map(pass->router), index); index++) {
        pass_show_progress(pass, true, index);
        error = check_partition(pass, index);
    }
    return error;
}
