/*
 * disk.h: the slices on one disk. Their bytes are records in the disk's log, and the index says
 * where. A checkpoint syncs the log and then writes the index, so the stored index never points at
 * bytes that a power cut can take; a start replays the log from the last checkpoint.
 *
 * After any error that leaves its state in doubt a disk has *failed*, until the next start.
 */
#pragma once
#include "base/fiber.h"
#include "chunkserver/store/index.h"
#include "chunkserver/store/record.h"
#include "chunkserver/store/segments.h"
#include "format/chunk.h"

#define STUCK_NS SECONDS(5) /* over one call */

struct disk {
    struct env *env;
    const struct config *config;
    const struct node_config *node;
    char *folder;
    uint64_t id;
    GBytes *label; /* as its file holds it */
    char *failure; /* why it cannot be used, or NULL */
    struct segments *segments;
    struct index index;

    /* checkpointed <= synced <= end, and all records before `end` are in the index. */
    uint64_t end, synced, checkpointed;
    uint64_t freezes, checkpoints; /* how many have begun, and how many are on disk */
    uint64_t frozen_end, sync_due_ns;
    bool writing, syncing, checkpoint_wanted, garbage_left;
    struct waitq writers, progress, checkpointer;

    GQueue unsynced;      /* a struct unsynced for each record from `synced` on */
    GHashTable *growing;  /* slice id -> struct growing, for the slices that those extend */
    uint64_t fresh_bytes; /* written since the last freeze */
    unsigned read_errors; /* in a row */

    unsigned small_syncs; /* in a row */
    uint64_t zeroed;      /* the log has been filled with zeros from `end` up to here */

    uint64_t inspections_asked, inspections_done;
    struct waitq inspector;
    uint64_t
        file_changes; /* grows when files under its slices are found to have gone, or come back */

    uint64_t drops; /* counts deleted slices */

    uint64_t used_bytes, slices;
    struct env_space space; /* as last measured, less what was written since */
};

/* A ChunkOrder. */
struct order {
    uint64_t epoch, position;
};

static inline bool order_before(struct order a, struct order b)
{
    return a.epoch != b.epoch ? a.epoch < b.epoch : a.position < b.position;
}

struct slice_row {
    uint64_t length;
    bool damaged;
    uint64_t spare_from; /* 1 + the length that its primary last needed, or 0 if none has said */
    struct order order;  /* of the last copy request */
};

/* The index sorts slices by this, so that those of a partition are adjacent. */
static inline uint64_t slice_rank(uint64_t slice)
{
    return slice << 48 | slice >> 16;
}

static inline uint64_t slice_of_rank(uint64_t rank)
{
    return rank << 16 | rank >> 48;
}

/* ---- disk.c: its life, and writing ---- */

struct disk *disk_create(struct env *env, const struct config *config,
                         const struct node_config *node, const char *folder);
void disk_destroy(struct disk *disk);

/* Fails the disk for any error but 0 and -ECANCELED. Returns 0, -ECANCELED or -EIO. */
int disk_must(struct disk *disk, int error, const char *doing);

/* Fails it, and takes the reason. Returns -EIO. */
int disk_fail(struct disk *disk, char *why);

bool disk_stuck(const struct disk *disk);
uint64_t disk_pool_free_bytes(const struct disk *disk);
uint64_t disk_free_bytes(const struct disk *disk);

/* Stores a checked run of `length` bytes at the slice's end, and ignores one that it has. With
 * `repair`, the run replaces a piece or fills a hole instead. Waits. */
int disk_append(struct disk *disk, uint64_t slice, uint64_t offset, uint64_t length,
                struct span run, bool repair);

/* Goes on in a new segment, and syncs the old one. Waits. */
int disk_leave_segment(struct disk *disk);

/* Waits until the log is on disk up to `address`. */
int disk_sync_log(struct disk *disk, uint64_t address);

uint64_t disk_durable_length(const struct disk *disk, uint64_t slice, uint64_t length);

/* ---- rows.c: slices in the index. These do not wait. ---- */

/* Each returns 0, -ENOENT, or -EIO from a failed disk. */
int disk_get_slice(struct disk *disk, uint64_t slice, struct slice_row *out);
int disk_get_tombstone(struct disk *disk, uint64_t slice, struct order *out);

/* As index_scan(), but an error fails the disk. */
int disk_scan(struct disk *disk, struct row_range range, GArray *rows);
void disk_put_slice(struct disk *disk, uint64_t slice, const struct slice_row *row, bool is_new);

/* Makes the record a piece of its slice, or returns -ESTALE or -EINVAL if the slice is deleted or
 * the record does not fit. A `proven` record is known to have been on disk: any damage in it, or
 * gap before it, is then rot and not the end of the log. */
int disk_add_record(struct disk *disk, const struct record *record, bool proven);

/* Marks a range of one segment as worth a look when space is reclaimed. */
void disk_mark_dead(struct disk *disk, uint64_t from, uint64_t to);

/* Removes the slice, if it is here, and leaves a tombstone. */
int disk_delete_slice(struct disk *disk, uint64_t slice, struct order order);

/* ---- reading.c ---- */

/* Gives the blocks, unchecked, that cover a first part of the range, and the offset of the first.
 * Waits. Returns -ERR_NO_COPY or -EIO as a read does (format/chunk.h). */
int disk_read_blocks(struct disk *disk, uint64_t slice, uint64_t offset, size_t size,
                     uint64_t *start, GBytes **out);

/* Gives the CRC of a first part of the range, and that part's size. Whole pieces have theirs in the
 * index; of others the blocks are read and checked. Waits, and fails as disk_read_blocks() does. */
int disk_sum(struct disk *disk, uint64_t slice, uint64_t offset, uint32_t *size, uint64_t *crc);

/* The range of the piece, or of the hole, that has this offset. */
int disk_piece(struct disk *disk, uint64_t slice, uint64_t offset, uint64_t *start, uint64_t *end);

/* Makes `pieces` the first ROW_PIECE rows from this byte on, of this slice and the next ones. */
int disk_pieces_from(struct disk *disk, uint64_t slice, uint64_t offset, size_t limit,
                     GArray *pieces);

/* ---- recovery.c ---- */

/* Reads the folder's label, or formats an empty folder. A stranger's fails, untouched. Waits. */
int disk_identify(struct disk *disk, uint64_t server);
/* Takes it out of use before anything is written, and takes the reason. */
int disk_refuse(struct disk *disk, char *why);
char *disk_path(const struct disk *disk, const char *name); /* the caller frees it */

/* Brings the index up to date with the log. Waits. */
int disk_recover(struct disk *disk);

/* ---- inspector.c: is the disk still there, with all its files? ---- */

/* A fiber_function that runs until the disk fails or the env stops. */
void disk_inspect(void *disk);

/* Asks for a look that begins after this call, and gives the number to wait for. */
uint64_t disk_ask_inspection(struct disk *disk);

/* Returns 0 when the index, or the disk's failure, shows what was found; -ERR_DISK_STUCK at the
 * deadline. */
int disk_await_inspection(struct disk *disk, uint64_t number, uint64_t deadline_ns);

/* ---- checkpoint.c: checkpoints, and what a disk does by itself after them ---- */

/* A fiber_function that runs until the disk fails or the env stops. */
void disk_run_checkpoints(void *disk);

/* Tells the checkpointer that the index is about to change. */
void disk_touch(struct disk *disk);

/* Waits until all changes so far are on disk. Gives -ERR_DISK_STUCK at the deadline. */
int disk_await_checkpoint(struct disk *disk, uint64_t deadline_ns);

/* Only for the checkpointer, and for recovery before it. Waits. */
int disk_checkpoint(struct disk *disk);
