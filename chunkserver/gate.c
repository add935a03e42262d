#include <errno.h>

#include "chunkserver/parts.h"
#include "format/named_key.h"

static bool key_allows(const Pb__NamedKey *key, const struct rpc_call *call)
{
    const struct rpc_method *method = call->method;
    bool reads_all = !key->tree && !key->squash_root;
    if (method == &method_chunk_write) /* With no bytes, it only syncs. */
        return !key->read_only || !span_of_bytes(call->data).size;
    if (method == &method_chunk_locate) /* Its answer tells of other slices too. */
        return reads_all;
    return method == &method_chunk_read || method == &method_chunk_sum ||
           method == &method_chunk_suspect || (reads_all && !key->read_only);
}

static int gate(void *context, struct rpc_call *call)
{
    struct chunkserver *server = context;
    const struct map *map = router_map(server->router);
    const Pb__NamedKey *key = call->key && map ? map_key(map, call->key) : NULL;
    if (call->key && (!key || !key_allows(key, call)))
        return rpc_refuse(call, -EACCES, "this key does not allow %s", call->method->name);
    if (call->method == &method_chunk_sum) /* It may have to read blocks. */
        return rpc_reserve(
            call, MIN(((const Pb__ChunkSumRequest *)call->body)->size, CHUNK_IO_BYTES_MAX));
    if (call->method != &method_chunk_read)
        return 0;
    return rpc_reserve(call,
                       MIN(((const Pb__ChunkReadRequest *)call->body)->size, CHUNK_IO_BYTES_MAX));
}

static void follow_map(void *env, const struct map *old, struct map *new)
{
    named_keys_admit(env, new->pb);
}

void gate_start(struct chunkserver *server)
{
    rpc_set_gate(server->rpc, gate, server);
    router_watch(server->router, follow_map, server->env);
}
