#include "wire/chunk.h"

#include <errno.h>
#include <sodium.h>

#include "base/checksum.h"

RPC_METHOD(chunk_write, 600, chunk_write_request, chunk_write_reply, .role = ROLE_CLIENT,
           .lane = LANE_BULK);
RPC_METHOD(chunk_read, 601, chunk_read_request, chunk_read_reply, .role = ROLE_CLIENT,
           .lane = LANE_BULK);
RPC_METHOD(chunk_suspect, 602, chunk_suspect_request, empty, .role = ROLE_CLIENT,
           .lane = LANE_BULK);
RPC_METHOD(chunk_locate, 603, chunk_locate_request, chunk_locate_reply, .role = ROLE_CLIENT);
RPC_METHOD(chunk_sum, 604, chunk_sum_request, chunk_sum_reply, .role = ROLE_CLIENT);

RPC_METHOD(chunk_state, 610, chunk_state_request, chunk_state_reply, .role = ROLE_ADMIN);
RPC_METHOD(chunk_delete, 611, chunk_delete_request, empty, .role = ROLE_SERVER);
RPC_METHOD(chunk_copy, 612, chunk_copy_request, empty, .role = ROLE_SERVER);
RPC_METHOD(chunk_scrub, 613, chunk_scrub_request, chunk_scrub_reply, .role = ROLE_ADMIN);
RPC_METHOD(chunk_confirm, 615, empty, chunk_confirmation, .role = ROLE_ADMIN);

RPC_METHOD(chunk_report, 620, chunk_report, chunk_report_reply, .role = ROLE_SERVER);

RPC_METHOD(cell_heartbeat, 630, cell_heartbeat, cell_heartbeat_reply, .role = ROLE_SERVER);
RPC_METHOD(cell_summary, 631, cell_summary, empty, .role = ROLE_SERVER);
RPC_METHOD(cell_space, 632, empty, cell_space, .role = ROLE_CLIENT);
RPC_METHOD(cell_status, 633, empty, cell_status, .role = ROLE_CLIENT);

uint64_t chunk_sum_check(const Pb__ChunkSumRequest *request, const Pb__ChunkSumReply *reply)
{
    uint64_t fields[] = {GUINT64_TO_BE(request->slice), GUINT64_TO_BE(request->offset),
                         GUINT64_TO_BE(reply->size), GUINT64_TO_BE(reply->crc)};
    return checksum(fields, sizeof fields);
}

uint64_t disks_digest(const uint64_t *ids, size_t count)
{
    uint64_t sum = 0;
    for (size_t i = 0; i < count; i++)
        sum += ids[i]; /* they are random */
    return sum << 1 | 1;
}

bool map_admits_founding(const Pb__Map *map, uint64_t founding)
{
    for (size_t i = 0; i < map->n_inherited; i++)
        if (map->inherited[i] == founding)
            return true;
    return founding == map->founding;
}

const char *chunkserver_objection(const Pb__Map *map, uint64_t id, uint64_t founding)
{
    if (!map_admits_founding(map, founding))
        return "its data belongs to another cluster: the metaservers have been formatted again. "
               "If their disks were lost, `rfs restore` loads a backup";
    for (size_t i = 0; i < map->n_removed; i++)
        if (map->removed[i] == id)
            return "it was removed from the cluster; empty its folders to add it again";
    return NULL;
}

/* A token is the right, the expiry, and a keyed hash of those and the slice's id. */
enum { TERMS_BYTES = 9, HASH_BYTES = TOKEN_BYTES - TERMS_BYTES };

static void sign(const struct config *config, uint64_t slice, const uint8_t *terms, uint8_t *hash)
{
    uint8_t text[TERMS_BYTES + 8];
    memcpy(text, terms, TERMS_BYTES);
    put_big_endian(text + TERMS_BYTES, slice, 8);
    crypto_generichash(hash, HASH_BYTES, text, sizeof text, config->token_secret, SECRET_BYTES);
}

struct token token_make(const struct config *config, uint64_t slice, enum token_right right,
                        int64_t wall_ns)
{
    struct token token = {{right}};
    put_big_endian(token.bytes + 1, (uint64_t)wall_ns + TOKEN_LIFE_NS, 8);
    sign(config, slice, token.bytes, token.bytes + TERMS_BYTES);
    return token;
}

int token_check(const struct config *config, struct span token, uint64_t slice,
                enum token_right right, int64_t wall_ns)
{
    if (token.size != TOKEN_BYTES)
        return -EACCES;
    uint8_t hash[HASH_BYTES];
    sign(config, slice, token.data, hash);
    if (sodium_memcmp(hash, token.data + TERMS_BYTES, HASH_BYTES) != 0 || token.data[0] < right)
        return -EACCES;
    return (int64_t)get_big_endian(token.data + 1, 8) < wall_ns ? -EKEYEXPIRED : 0;
}

struct token token_of_span(struct span bytes)
{
    struct token token = {0};
    if (bytes.size == TOKEN_BYTES)
        memcpy(token.bytes, bytes.data, TOKEN_BYTES);
    return token;
}
