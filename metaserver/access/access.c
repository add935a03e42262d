#include "metaserver/access/access.h"

#include <errno.h>

#include "format/named_key.h"
#include "metaserver/access/rules.h"
#include "metaserver/leases/sessions.h"
#include "metaserver/partition/inode.h"

static uint64_t number_at(const void *body, size_t offset)
{
    return *(const uint64_t *)(const void *)((const char *)body + offset);
}

static bool has_limits(struct key_terms key)
{
    return key.tree || key.read_only || key.squash_root;
}

/* Returns false if the key has been revoked. */
static bool visit_begin(struct visit *visit, struct engine *engine, const struct rpc_call *call)
{
    const struct map *map = router_map(engine->router);
    const Pb__NamedKey *key = map ? map_key(map, call->key) : NULL;
    if (key)
        *visit = (struct visit){engine,
                                (struct rpc_call *)call,
                                (void *)call->body,
                                {key->id, key->tree, key->read_only, key->squash_root}};
    return key != NULL;
}

/* ---- The guard ---- */

/* Not inode_load(): that would wait for the op's own transaction, which is not yet known. */
static int load_subject(struct op *op, uint64_t ino, bool with_xattrs, struct subject *out)
{
    Pb__Inode *inode;
    Pb__Xattrs *xattrs = NULL;
    struct key key = key_record(KEY_INODE, ino);
    int error = op_get_message(op, &key, &pb__inode__descriptor, &inode);
    if (error == -ENOENT) /* It may be a directory that a transaction is making. */
        return op_check_lock(op, ino) ?: inode_missing(op, ino);
    if (!error && with_xattrs && inode->xattr_count)
        error = inode_load_xattrs(op, inode, &xattrs);
    if (!error)
        *out = (struct subject){inode, xattrs};
    return error;
}

static int guard(struct op *op)
{
    struct visit visit;
    if (!op->call->key)
        return 0;
    if (!visit_begin(&visit, op->engine, op->call))
        return -EACCES;
    const struct rule *rule = rule_of(op->call->method);
    if (!rule || !rule->inode_at || (!visit.key.tree && !visit.key.squash_root))
        return op->call->objection;

    struct subject subject;
    int error =
        load_subject(op, number_at(visit.body, rule->inode_at), visit.key.squash_root, &subject);
    if (!error)
        error = rule_check_subject(&visit, subject, rule->needs);
    if (!error && visit.key.squash_root && rule->squash)
        error = rule->squash(&visit, subject);
    return error ? error : op->call->objection;
}

/* ---- The gate ---- */

static int check_client(struct engine *engine, struct rpc_call *call, uint64_t client)
{
    if (call->key && key_tag(client) != key_tag(call->key))
        return rpc_refuse(call, -EACCES, "that client is not one of this key's");
    if (sessions_are_full(sessions_of(engine)) && !sessions_know(sessions_of(engine), client))
        return rpc_refuse(call, -ERR_OVERLOADED, "the server has too many clients");
    return 0;
}

static int check_limits(const struct visit *visit, const struct rule *rule)
{
    struct rpc_call *call = visit->call;
    if (!rule)
        return rpc_refuse(call, -EACCES, "a key with limits does not allow %s", call->method->name);
    if (rule->changes && visit->key.read_only)
        return rpc_refuse(call, -EROFS, "this key only allows reading");
    if (call->route && visit->key.squash_root) {
        Pb__Route *route = (Pb__Route *)call->route;
        route->uid = route->uid ?: NOBODY_ID;
        route->gid = route->gid ?: NOBODY_ID;
    }
    if (rule->owned_at)
        return rule_check_owner(visit, number_at(visit->body, rule->owned_at));
    return rule->ahead ? rule->ahead(visit) : 0;
}

static int gate(void *context, struct rpc_call *call)
{
    struct engine *engine = context;
    if (!call->key && !sessions_are_full(sessions_of(engine)))
        return 0;
    const struct rule *rule = rule_of(call->method);
    int error = call->route ? check_client(engine, call, call->route->client) : 0;
    if (!error && rule && rule->client_at)
        error = check_client(engine, call, number_at(call->body, rule->client_at));
    if (error || !call->key)
        return error;

    struct visit visit;
    if (!visit_begin(&visit, engine, call))
        return rpc_refuse(call, -EACCES, "this key has been revoked");
    return has_limits(visit.key) ? check_limits(&visit, rule) : 0;
}

static void follow_map(void *env, const struct map *old, struct map *new)
{
    named_keys_admit(env, new->pb);
}

void access_start(struct engine *engine)
{
    engine->hooks.guard = guard;
    rpc_set_gate(engine->rpc, gate, engine);
    router_watch(engine->router, follow_map, engine->env);
}
