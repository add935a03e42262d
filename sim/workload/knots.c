/* A few directories are moved below each other, two at the same instant. Each move may
 * be refused, but none of them may ever end up below itself. */
#include "sim/workload/activity.h"

#define TOP "/knots"
#define KNOTS 3
#define DEPTH_MAX (2 * KNOTS + 2)

struct knot {
    char name[2];
    uint64_t ino, home; /* it starts in a directory of its own, and may go back there */
    uint64_t inner;     /* a directory within it, which is where the others go */
};

static void *create(struct run *run)
{
    return g_new0(struct knot, KNOTS);
}

static uint64_t make(struct worker *auditor, GString *path, const char *name)
{
    struct stat made = {0};
    g_string_append_printf(path, "/%s", name);
    if (worker_ensure(auditor, path->str, S_IFDIR))
        worker_did(auditor, path_stat(worker_client(auditor), path->str, &made), "stat %s",
                   path->str);
    return made.st_ino;
}

static void prepare(void *state, struct worker *auditor)
{
    struct knot *knots = state;
    if (knots[0].ino || !worker_ensure(auditor, TOP, S_IFDIR))
        return;
    for (int i = 0; i < KNOTS; i++) {
        g_autoptr(GString) path = g_string_new(TOP);
        knots[i].name[0] = (char)('a' + i);
        knots[i].home = make(auditor, path, knots[i].name);
        knots[i].ino = make(auditor, path, knots[i].name);
        knots[i].inner = make(auditor, path, "inner");
    }
}

struct move {
    struct worker *worker;
    const struct knot *knot, *other;
};

static void move(void *argument)
{
    const struct move *move = argument;
    struct client *client = worker_client(move->worker);
    const struct knot *knot = move->knot, *other = move->other;
    struct span name = span_of_text(knot->name);
    struct client_attr attr;
    int error = client_getattr(client, knot->ino, &attr)
                    ?: client_rename(client, attr.parent, name,
                                     other == knot ? knot->home : other->inner, name, 0);
    bool refused = error == -ENOENT || error == -EINVAL;
    worker_did(move->worker, refused ? 0 : error, "%s knot %s to %s",
               refused ? "fail to move" : "move", knot->name,
               other == knot ? "its home" : other->name);
}

static void step(void *state, struct worker *worker)
{
    const struct knot *knots = state, *one = &knots[rng_below(&worker->rng, KNOTS)];
    const struct knot *other = &knots[rng_below(&worker->rng, KNOTS)];
    struct env *env = machine_env(worker->mount->machine);
    struct move moves[] = {{worker, one, other}, {worker, other, one}};
    struct fiber_group group = {0};
    for (size_t i = 0; i < G_N_ELEMENTS(moves) && !worker->only_reads; i++)
        fiber_group_spawn(env, &group, move, &moves[i]);
    fiber_group_join(env, &group);
}

static void verify(void *state, struct worker *auditor, bool after_power_cut)
{
    const struct knot *knots = state;
    for (int i = 0; i < KNOTS; i++) {
        struct client_attr attr = {.parent = knots[i].ino};
        for (int depth = 0; attr.parent != ROOT_INO && !auditor->run->failure; depth++) {
            if (depth > DEPTH_MAX)
                run_fail(auditor->run, "moves have put knot %s below itself", knots[i].name);
            if (!worker_did(auditor, client_getattr(worker_client(auditor), attr.parent, &attr),
                            "climb from knot %s", knots[i].name))
                return;
        }
    }
}

const struct activity activity_knots = {
    .name = "knots",
    .summary = "directories that are moved at the same instant must not end up below each other",
    .create = create,
    .destroy = g_free,
    .prepare = prepare,
    .step = step,
    .verify = verify,
};
