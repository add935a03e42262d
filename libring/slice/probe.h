/* probe.h: asks chunkservers, all at once, what they hold of many slices. Needs an admin's role. */
#pragma once
#include "slice/slice.h"

typedef struct probe slice_probe;

struct probe *probe_create(void);
void probe_destroy(struct probe *probe);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(slice_probe, probe_destroy)

/* Forgets all questions and answers. */
void probe_clear(struct probe *probe);

void probe_ask(struct probe *probe, uint64_t server, uint64_t slice);

/* Has the servers first see that their disks and files are still there. That takes longer. */
void probe_inspect(struct probe *probe);

/* Sends the questions to those servers that `map` shows up, and waits. With `sync` they first put
 * the slices on disk. */
void probe_run(struct probe *probe, struct env *env, struct slice_client *client,
               const struct map *map, bool sync);

struct copy_state {
    bool answered, damaged;
    uint64_t length, durable; /* 0 for a slice that is not there */
    uint64_t disks;           /* disks_digest() of those that were looked at, or 0 */
};

/* One that was not asked for is not answered. */
struct copy_state probe_answer(const struct probe *probe, uint64_t server, uint64_t slice);
