/* files.h: open files in a simulated cluster, and a look at what the servers hold of them. */
#pragma once
#include <criterion/criterion.h>
#include <errno.h>

#include "format/content.h"
#include "format/keys.h"
#include "tests/unit/support/mounts.h"

/* Each call runs the world until it has returned. */
struct opened {
    struct sim_node *mount;
    struct client_file *file;
    uint64_t ino;
};

struct opened rig_open(struct sim_node *mount, const char *path, int flags); /* makes it too */
int rig_write(struct opened file, uint64_t offset, struct span data);
int rig_read(struct opened file, uint64_t offset, size_t size, GBytes **out);
int rig_flush(struct opened file);
int rig_fsync(struct opened file);
int rig_close(struct opened file);
int rig_fallocate(struct opened file, int mode, uint64_t offset, uint64_t size);
int64_t rig_seek(struct opened file, uint64_t offset, int whence);
int rig_setattr(struct opened file, struct client_setattr change);
int rig_truncate(struct opened file, uint64_t size);
struct stat rig_stat(struct opened file);
void rig_set_copies(struct opened file, uint32_t copies, bool lazy);

/* Bytes that follow from the seed. */
GBytes *noise(uint64_t seed, size_t size);

/* Writes or checks a whole file of noise. */
void write_noise(struct sim_node *mount, const char *path, uint64_t seed, size_t size, int flags);
void expect_noise(struct sim_node *mount, const char *path, uint64_t seed, size_t size);
void expect_content(struct sim_node *mount, const char *path, struct span expected);

/* The keys of this kind in all partitions; a subkind of 0 is any. */
size_t count_keys(struct sim *sim, enum key_kind kind, enum key_subkind subkind);

struct census {
    size_t slices;
    size_t fewest_copies, most_copies; /* whole ones, on servers that are up */
    size_t partial_copies;
    uint64_t bytes;         /* the slices' lengths */
    uint64_t held_bytes[8]; /* by each of the first chunkservers */
};

/* Of the slices that some file has. */
struct census take_census(struct sim *sim);

/* What the chunkservers' disks hold. */
uint64_t disk_use(struct sim *sim);

/* Nothing unsynced will survive a power cut, on these machines. */
void make_forgetful(GPtrArray *nodes);
