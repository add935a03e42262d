#include "format/chunk.h"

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

/*
 * A token is its terms, and in the rest of its bytes a keyed hash of those and the slice's id.
 *   for a slice  the right (1 byte), and the expiry in nanoseconds (8)
 *   for a part   0 (1), the expiry in minutes (4), and the part's bounds (4 and 4)
 */
enum { FOR_A_PART = 0, TERMS_BYTES = 9, PART_TERMS_BYTES = 13, HASH_BYTES = 16 };
#define MINUTE_NS SECONDS(60)

static struct token sign(const struct config *config, uint64_t slice, struct token token)
{
    size_t terms = token.bytes[0] == FOR_A_PART ? PART_TERMS_BYTES : TERMS_BYTES;
    uint8_t text[PART_TERMS_BYTES + 8], hash[HASH_BYTES];
    memcpy(text, token.bytes, terms);
    put_big_endian(text + terms, slice, 8);
    crypto_generichash(hash, sizeof hash, text, terms + 8, config->token_secret, SECRET_BYTES);
    memcpy(token.bytes + terms, hash, TOKEN_BYTES - terms);
    return token;
}

struct token token_make(const struct config *config, uint64_t slice, enum token_right right,
                        int64_t wall_ns)
{
    struct token token = {{right}};
    put_big_endian(token.bytes + 1, (uint64_t)wall_ns + TOKEN_LIFE_NS, 8);
    return sign(config, slice, token);
}

struct token token_make_part(const struct config *config, uint64_t slice, struct slice_part part,
                             int64_t wall_ns)
{
    struct token token = {{FOR_A_PART}};
    put_big_endian(token.bytes + 1, ((uint64_t)wall_ns + TOKEN_LIFE_NS) / MINUTE_NS, 4);
    put_big_endian(token.bytes + 5, part.from, 4);
    put_big_endian(token.bytes + 9, part.to, 4);
    return sign(config, slice, token);
}

struct slice_part token_part(struct span token)
{
    if (token.data[0] != FOR_A_PART)
        return (struct slice_part){0, UINT64_MAX};
    return (struct slice_part){get_big_endian(token.data + 5, 4),
                               get_big_endian(token.data + 9, 4)};
}

int token_check(const struct config *config, struct span token, uint64_t slice,
                enum token_right right, int64_t wall_ns)
{
    if (token.size != TOKEN_BYTES)
        return -EACCES;
    struct token genuine = sign(config, slice, token_of_span(token));
    bool is_part = token.data[0] == FOR_A_PART;
    if (sodium_memcmp(genuine.bytes, token.data, TOKEN_BYTES) != 0 ||
        (is_part ? TOKEN_READ : token.data[0]) < right)
        return -EACCES;
    uint64_t until_ns =
        is_part ? get_big_endian(token.data + 1, 4) * MINUTE_NS : get_big_endian(token.data + 1, 8);
    return (int64_t)until_ns < wall_ns ? -ERR_TOKEN_EXPIRED : 0;
}

struct token token_of_span(struct span bytes)
{
    struct token token = {0};
    if (bytes.size == TOKEN_BYTES)
        memcpy(token.bytes, bytes.data, TOKEN_BYTES);
    return token;
}
