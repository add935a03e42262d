/* Answers the commands that look at replication from outside. */
#include <errno.h>

#include "base/checksum.h"
#include "metaserver/replication/state.h"

static bool digest_key(void *context, struct span key, struct span value)
{
    Pb__CopyDigest *digest = context;
    digest->digest = checksum_seeded(key.data, key.size, digest->digest);
    digest->digest = checksum_seeded(value.data, value.size, digest->digest);
    digest->keys++;
    return true;
}

static int digest_copy(struct store *store, struct copy *copy, Pb__CopyDigest *out)
{
    pb__copy_digest__init(out);
    out->partition = copy->index;
    if (copy->partial)
        return 0;
    Pb__CopyDigest digest = *out;
    digest.whole = true;
    digest.epoch = copy->epoch;
    digest.position = copy->position;
    int error = store_walk(store, copy, digest_key, &digest);
    if (!error)
        *out = digest;
    return error == -ESTALE ? 0 : error;
}

int inspect_serve_digest(void *context, struct rpc_call *call)
{
    struct replication *replication = context;
    const Pb__DigestRequest *request = call->body;
    if (request->n_partitions > PARTITIONS_MAX)
        return rpc_refuse(call, -E2BIG, "ask for at most %u partitions", PARTITIONS_MAX);

    g_autofree Pb__CopyDigest *digests = g_new(Pb__CopyDigest, request->n_partitions);
    g_autofree Pb__CopyDigest **pointers = g_new(Pb__CopyDigest *, request->n_partitions);
    for (size_t i = 0; i < request->n_partitions; i++) {
        struct partition *partition = replication_partition(replication, request->partitions[i]);
        if (!partition)
            return rpc_refuse(call, -ENOENT, "this server knows no partition %u",
                              request->partitions[i]);
        pointers[i] = &digests[i];
        int error = digest_copy(replication->store, partition->copy, &digests[i]);
        if (!error && digests[i].keys)
            error = fiber_yield(replication->env);
        if (error)
            return rpc_refuse(call, error, "cannot read partition %u: %s", partition->index,
                              error_text(error));
    }
    Pb__DigestReply reply = PB__DIGEST_REPLY__INIT;
    reply.copies = pointers;
    reply.n_copies = request->n_partitions;
    return rpc_respond(call, &reply, NULL);
}

int inspect_serve_status(void *context, struct rpc_call *call)
{
    struct replication *replication = context;
    struct store *store = replication->store;
    if (!store->trouble)
        store_confirm_files(store);
    Pb__ReplicationStatus status = PB__REPLICATION_STATUS__INIT;
    for (uint32_t i = 0; replication->map && i < replication->partition_count; i++) {
        const struct partition *partition = &replication->partitions[i];
        status.primaries += partition->leading;
        status.serving +=
            partition_may_read(partition) && partition_has_copies(partition) && !store->trouble;
        status.successors += copy_set_find(&partition->copies, replication->id) > 0;
        status.sending += partition->learner != NULL;
        status.receiving += partition->copy->partial;
        status.damaged += partition->copy->holes.length > 0;
        status.stranded += partition->copy->stranded;
        status.extra += partition_is_extra(partition);
    }
    status.unscrubbed = !replication->maintenance.scrubbed || store->unreadable || store->trouble;
    status.flaws = store->flaws;
    status.log_bytes = store->is_open ? journal_segment_bytes(store->journal) : 0;
    status.unstored_bytes =
        overlay_bytes(store->active) + (store->frozen ? overlay_bytes(store->frozen) : 0);
    status.batches = store->batches;
    status.syncs = store->syncs;
    status.checkpoints = store->checkpoints;
    status.short_of_space = store->short_of_space;
    if (store->trouble)
        status.trouble = store->trouble;
    return rpc_respond(call, &status, NULL);
}
