/* chunk.h: the methods on slices and cells, numbers 600 to 699, and slice tokens. */
#pragma once
#include "base/config/config.h"
#include "format/chunk.pb-c.h"
#include "format/map.pb-c.h"
#include "format/method.h"

#define CHUNK_IO_BYTES_MAX (1 * MIB) /* of a slice, in one write or read */
#define CHUNK_BATCH_MAX 4096         /* slices in one request */

/*
 * Served by chunkservers; slice/slice.h makes the calls. All bear repeating. Errors:
 *   -ERR_WRONG_SERVER  another chunkserver has this address now
 *   -EACCES            the token is wrong; -ERR_TOKEN_EXPIRED if it is only old
 *   -ERR_NO_COPY       the slice is not here, or is shorter than that
 *   -EIO               it is damaged
 *   -ERR_DISK_STUCK    the disk does not answer
 *   -ENOSPC            the disk is full
 *   -ESTALE            the slice was deleted
 *   -EEXIST            it has other bytes at that offset
 * A copy also gives slice_read()'s errors, about its sources.
 */
extern const struct rpc_method method_chunk_write, method_chunk_read, method_chunk_suspect;
extern const struct rpc_method method_chunk_state, method_chunk_delete, method_chunk_copy;
extern const struct rpc_method method_chunk_scrub, method_chunk_locate, method_chunk_sum;
extern const struct rpc_method method_chunk_confirm;

/* Stands for a set of disks. Never 0. */
uint64_t disks_digest(const uint64_t *ids, size_t count);

/* Ties a sum to its range, and guards it on its way as XXH3 does a block. */
uint64_t chunk_sum_check(const Pb__ChunkSumRequest *request, const Pb__ChunkSumReply *reply);

/* Routed to the slices' partition. */
extern const struct rpc_method method_chunk_report;

/* Served by any metaserver, routed or not. */
extern const struct rpc_method method_cell_space, method_cell_status;
extern const struct rpc_method method_cell_heartbeat, method_cell_summary;

/* Why the chunkserver with this id and founding may not join the map's cluster, or NULL. */
const char *chunkserver_objection(const Pb__Map *map, uint64_t id, uint64_t founding);

/* The map's settings that take the place of the configuration's. Values are decimal numbers. */
#define SETTING_REPAIR_RATE "repair_bytes_per_second"
#define SETTING_SCRUB_RATE "scrub_bytes_per_second"
#define SETTING_SCRUB_PERIOD "scrub_period_ns"

/* ---- Tokens ---- */

#define TOKEN_BYTES 25
#define TOKEN_LIFE_NS (SECONDS(3600) * 6)

enum token_right { TOKEN_READ = 1, TOKEN_WRITE = 2 }; /* a writer may read too */

struct token {
    uint8_t bytes[TOKEN_BYTES];
};

struct token token_make(const struct config *config, uint64_t slice, enum token_right right,
                        int64_t wall_ns);

/* The bytes of a slice with from <= offset < to. */
struct slice_part {
    uint64_t from, to;
};

/* For reading, and only that part. */
struct token token_make_part(const struct config *config, uint64_t slice, struct slice_part part,
                             int64_t wall_ns);
/* What a token that has been checked opens: {0, UINT64_MAX} if it is for the whole slice. */
struct slice_part token_part(struct span token);

/* Returns 0, -EACCES or -ERR_TOKEN_EXPIRED. */
int token_check(const struct config *config, struct span token, uint64_t slice,
                enum token_right right, int64_t wall_ns);

/* Bytes of the wrong size give a token that nobody accepts. */
struct token token_of_span(struct span bytes);

static inline struct span token_span(const struct token *token)
{
    return span_of(token->bytes, TOKEN_BYTES);
}

/* May a chunkserver that remembers this founding work under the map? */
bool map_admits_founding(const Pb__Map *map, uint64_t founding);
