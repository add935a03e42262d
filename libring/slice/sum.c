/* sum.c: asks one copy after another for the CRC of a range. */
#include <errno.h>

#include "base/checksum.h"
#include "slice/call.h"

struct summing {
    struct slice_client *client;
    const struct slice_ref *ref;
    uint64_t next, end, crc;
};

static int sum_some(struct summing *summing, uint64_t server)
{
    Pb__ChunkSumRequest body = PB__CHUNK_SUM_REQUEST__INIT;
    body.server = server;
    body.slice = summing->ref->id;
    body.token = field_of_span(token_span(&summing->ref->token));
    body.offset = summing->next;
    body.size = summing->end - summing->next;
    g_auto(rpc_reply) reply = {0};
    int error = slice_call(summing->client, server, &(struct rpc_request){&method_chunk_sum, &body},
                           SLICE_PATIENCE_NS, &reply);
    if (error)
        return error;
    const Pb__ChunkSumReply *answer = reply.body;
    if (!answer->size || answer->size > body.size ||
        answer->check != chunk_sum_check(&body, answer))
        return -EIO;
    summing->crc = crc_join(summing->crc, answer->crc, answer->size);
    summing->next += answer->size;
    return 0;
}

static bool seems_alive(struct slice_client *client, uint64_t server)
{
    const Pb__Chunkserver *entry = remote_entry(client, server);
    return (!entry || entry->up) && !remote_is_avoided(client, server);
}

int slice_sum(struct slice_client *client, const struct slice_ref *ref, uint64_t offset,
              uint64_t size, uint64_t *crc)
{
    struct summing summing = {client, ref, offset, offset + size};
    int error = -EHOSTUNREACH;
    for (size_t i = 0; i < ref->copy_count && error && error != -EINTR && error != -ECANCELED;
         i++) {
        uint64_t server = ref->copies[i];
        if (!seems_alive(client, server))
            continue;
        for (error = 0; !error && summing.next < summing.end;)
            error = sum_some(&summing, server);
    }
    *crc = summing.crc;
    return error;
}
