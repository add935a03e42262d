/* Workers raise the owner's number of a few directories, and every mount keeps looking at them. It
 * looks from a fiber of its own and at nothing else, so it goes on using its cache when it is cut
 * off and its workers are stuck. It may never see an older number than was acknowledged. */
#include "sim/workload/activity.h"

#define BEACONS 3
#define MOUNTS_MAX 8
#define WATCH_NS SECONDS(3)
#define LOOK_EVERY_NS MILLISECONDS(60)

struct beacon {
    char path[16];
    uint64_t ino;
    uint32_t sure, tried;
    bool busy; /* to the end of the round, once a call has failed */
};

struct watcher {
    struct beacons *all;
    struct sim_node *mount;
    bool running;
};

struct beacons {
    struct run *run;
    struct beacon beacons[BEACONS];
    struct watcher watchers[MOUNTS_MAX];
    uint64_t round, until_ns;
};

static void *create(struct run *run)
{
    struct beacons *all = g_new0(struct beacons, 1);
    all->run = run;
    return all;
}

static void prepare(void *state, struct worker *auditor)
{
    struct beacons *all = state;
    all->round++;
    all->until_ns = 0;
    for (int i = 0; i < BEACONS; i++) {
        struct beacon *beacon = &all->beacons[i];
        struct stat found = {0};
        g_snprintf(beacon->path, sizeof beacon->path, "/beacon-%d", i);
        if (worker_ensure(auditor, beacon->path, S_IFDIR))
            worker_did(auditor, path_stat(worker_client(auditor), beacon->path, &found), "stat %s",
                       beacon->path);
        beacon->ino = found.st_ino;
        beacon->sure = found.st_uid;
        beacon->busy = false;
    }
}

static void look(struct beacons *all, struct sim_node *mount, const struct beacon *beacon)
{
    struct client_attr attr;
    uint64_t round = all->round;
    uint32_t least = beacon->sure;
    bool judged = !all->run->rolled_back;
    if (client_getattr(mount->client, beacon->ino, &attr) == 0 && attr.stat.st_uid < least &&
        judged && !all->run->rolled_back && round == all->round)
        run_fail(all->run, "a read is stale: %s sees owner %u of %s, which is %u by now",
                 mount->node.name, attr.stat.st_uid, beacon->path, least);
}

static void watch(void *argument)
{
    struct watcher *watcher = argument;
    struct beacons *all = watcher->all;
    struct env *env = machine_env(watcher->mount->machine);
    for (size_t turn = 0; fiber_sleep(env, LOOK_EVERY_NS / BEACONS) == 0 &&
                          world_now(all->run->sim->world) < all->until_ns;
         turn++)
        look(all, watcher->mount, &all->beacons[turn % BEACONS]);
    watcher->running = false;
}

static void keep_watch(struct beacons *all)
{
    const GPtrArray *mounts = all->run->sim->mounts;
    all->until_ns = world_now(all->run->sim->world) + WATCH_NS;
    for (guint i = 0; i < MIN(mounts->len, MOUNTS_MAX); i++) {
        struct sim_node *mount = mounts->pdata[i];
        if (mount->kind != SIM_MOUNT || !mount->client || all->watchers[i].running)
            continue;
        all->watchers[i] = (struct watcher){all, mount, true};
        machine_spawn(mount->machine, watch, &all->watchers[i]);
    }
}

static void step(void *state, struct worker *worker)
{
    struct beacons *all = state;
    struct beacon *beacon = &all->beacons[rng_below(&worker->rng, BEACONS)];
    keep_watch(all);
    if (worker->only_reads || beacon->busy)
        return;
    beacon->busy = true;
    for (uint64_t left = rng_between(&worker->rng, 1, 3); left > 0; left--) {
        struct client_setattr change = {.set_uid = true, .uid = ++beacon->tried};
        int error =
            client_setattr(worker_client(worker), beacon->ino, &change, &(struct client_attr){0});
        if (!worker_did(worker, error, "give %s to %u", beacon->path, change.uid))
            return;
        beacon->sure = change.uid;
        worker_pause(worker, MILLISECONDS(RNG_PICK(&worker->rng, 0, 30)));
    }
    beacon->busy = false;
}

static void verify(void *state, struct worker *auditor, bool after_power_cut)
{
    struct beacons *all = state;
    for (int i = 0; i < BEACONS; i++) {
        look(all, auditor->mount, &all->beacons[i]);
        if (after_power_cut) /* the watchers go on into the next round */
            all->beacons[i].sure = 0;
    }
}

const struct activity activity_beacons = {
    .name = "beacons",
    .summary = "a mount that is cut off must not go on answering from its cache",
    .create = create,
    .destroy = g_free,
    .prepare = prepare,
    .step = step,
    .verify = verify,
};
