/* parts.h: what a host is made of. For the files of this folder. */
#pragma once
#include "base/fiber.h"
#include "base/log.h"
#include "host/host.h"
#include "host/loop/loop.h"

struct host {
    struct env env; /* first, so that an env leads to its host */
    struct env_ops ops;
    const struct setup *setup;
    bool quitting;

    struct loop *loop;
    struct workers *workers;
    struct net *net;

    int data_lock;        /* the data folder, locked; -1 for a client */
    unsigned quick_reads; /* counts the reads that were tried on the loop */
    struct database *store;
    struct spare *spare; /* NULL for a client */

    uint64_t boot_id;
    uint64_t random[32];
    size_t random_left;
    bool to_syslog;
    enum log_level log_from;
};

static inline struct host *host_of(struct env *env)
{
    return (struct host *)env;
}

/* These fill in the env's calls on files, and on its key-value store, which is LevelDB. */
void files_provide(struct env_ops *ops);
void database_provide(struct env_ops *ops);
void database_destroy(struct database *store);

/* Waits while /etc/fstab puts a filesystem that is not mounted yet under the daemon's data folder:
 * for ever. Likewise for its disks, but only for a while; those that stay away are returned, ended
 * by NULL, for g_strfreev(). A folder that holds something is not waited for. */
char **fstab_await(const struct setup *setup);

/*
 * spare.c: room that a daemon sets aside in a file of its data folder, and gives up bit by bit
 * when something else has filled the disk. So it can still start, and delete. For any thread.
 */

struct spare;

/* It will hold `base_bytes` more than the store takes, up to `most_bytes`. */
struct spare *spare_create(const char *folder, uint64_t base_bytes, uint64_t most_bytes);
void spare_destroy(struct spare *spare); /* takes back all that it can, for the next start */

void spare_follow_store(struct spare *spare, uint64_t store_bytes);

/* What it holds on that device. */
uint64_t spare_bytes_on(struct spare *spare, uint64_t device);

/* Gives up what the disk lacks of so many free bytes. Returns whether it has them now. Blocks. */
bool spare_make_room(struct spare *spare, uint64_t bytes);

/* Takes what it should hold, if the disk can afford that. The first blocks; the second does not. */
void spare_fill(struct spare *spare);
void spare_fill_soon(struct spare *spare, struct workers *workers);
