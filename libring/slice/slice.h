/*
 * slice.h: writes and reads slices at chunkservers, for clients and servers alike. It knows nothing
 * of files. Every call that waits may also give a wait's error (-EINTR or -ECANCELED).
 */
#pragma once
#include "format/chunk.h"
#include "format/limits.h"
#include "rpc/router.h"

/* Remembers which chunkservers have been slow or silent. */
struct slice_client;

/* `host` is this machine's name, or NULL. The arguments must outlive it. */
struct slice_client *slice_client_create(struct env *env, struct rpc *rpc, struct router *router,
                                         const char *host);
void slice_client_destroy(struct slice_client *client); /* after env_stop() */

/* Without this, or with NULL or "", its rack is that of a server which the map has on `host`. */
void slice_client_set_rack(struct slice_client *client, const char *rack);

enum distance { SAME_MACHINE, SAME_RACK, FAR_AWAY };

/* How far it is to a server with this host and rack. */
enum distance slice_client_distance(struct slice_client *client, const char *host,
                                    const char *rack);

/* From now on, copies on `host` are read straight from their files where that works. */
void slice_client_read_locally(struct slice_client *client, uint64_t memory_bytes);
/* The bytes read that way since the last call. */
uint64_t slice_client_take_local_bytes(struct slice_client *client);

/* A slice and where it is. Outside this folder, layout.h makes one, and only `id` is read. For a
 * writer, the copies are its chain, in order. */
struct slice_ref {
    uint64_t id;
    struct token token;
    size_t copy_count;
    uint64_t copies[COPIES_MAX];
};

/* ---- Writing ---- */

/*
 * Appends to one new slice. A slice has one writer, ever. After the first failure the writer is
 * spent: the stored prefix is good, and the rest belongs in another slice. The errors are
 *   -EHOSTUNREACH       a server is dead, or was silent for about 3 s
 *   -ENOSPC             a server is full
 *   -ERR_TOKEN_EXPIRED  the token is too old
 *   -ESTALE             the slice was deleted
 * or another of format/chunk.h. Several fibers may use a writer at once.
 */
struct slice_writer;

struct slice_writer *slice_writer_create(struct slice_client *client, const struct slice_ref *ref);

/* Does not wait; what is under way is given up. No call on the writer may be waiting. */
void slice_writer_destroy(struct slice_writer *writer);

/*
 * Copies the bytes, sends them on their way, and returns their offset in the slice. Does not wait,
 * so bound what is under way with slice_writer_wait(). They must fit within SLICE_BYTES_MAX. With
 * `sync` they count as stored only once they, and all before them, are on every copy's disk.
 */
uint64_t slice_writer_append(struct slice_writer *writer, struct span bytes, bool sync);

/* Waits until the first `length` bytes are on every copy, or the writer has failed before that. */
int slice_writer_wait(struct slice_writer *writer, uint64_t length);

uint64_t slice_writer_length(const struct slice_writer *writer); /* appended */

/* Returns 0 or the failure. `server`, unless NULL, gets the server that is to blame. */
int slice_writer_error(const struct slice_writer *writer, uint64_t *server);

/* ---- Reading ---- */

/*
 * Reads exactly `size` checked bytes from whichever copies have them, and reports bad copies.
 *   -ERR_NO_COPY        every copy answered that the slice is gone or shorter
 *   -EIO                every copy answered, and what there is of it is damaged
 *   -EHOSTUNREACH       a copy that may have it did not answer within a few seconds: try again
 *   -ERR_TOKEN_EXPIRED  the token is too old; -EACCES if it is wrong
 */
int slice_read(struct slice_client *client, const struct slice_ref *ref, uint64_t offset, void *to,
               size_t size);

/* The same, but appends the blocks that cover the range (block.h) to `frame`. */
int slice_read_blocks(struct slice_client *client, const struct slice_ref *ref, uint64_t offset,
                      size_t size, GByteArray *frame);

/* Gives the CRC (base/checksum.h) of a range that is not empty, as the copies work it out. It asks
 * each once, and gives the last one's error; a read may succeed where this fails. */
int slice_sum(struct slice_client *client, const struct slice_ref *ref, uint64_t offset,
              uint64_t size, uint64_t *crc);

/* ---- Any other method of a chunkserver ---- */

#define SLICE_PATIENCE_NS MILLISECONDS(2500)

/*
 * Calls the chunkserver with this id, sending again as needed. Gives -EHOSTUNREACH when it refuses
 * connections, or has been silent for `patience_ns`; with NEVER, when the map shows it down, or a
 * change in its disks. `reply` may be NULL.
 */
int slice_call(struct slice_client *client, uint64_t server, const struct rpc_request *request,
               uint64_t patience_ns, rpc_reply *reply);
