#include "fuse/cache/moves.h"

#include <sys/sysmacros.h>
#include <unistd.h>

#include "client/io/descriptor.h"
#include "format/ids.h"
#include "fuse/proc/process.h"
#include "fuse/request.h"
#include "rpc/router.h"

#define FOLLOWED_MAX 256 /* beyond these, a directory waits until it is used */
#define DEPTH_MAX 4096
#define RETRY_GAP_NS MILLISECONDS(1)
#define MOVE_PATIENCE_NS SECONDS(5)
#define PARENT_PATIENCE_NS MILLISECONDS(500)
#define BYSTANDER_PATIENCE_NS MILLISECONDS(200)
#define LULL_NS MILLISECONDS(300)
#define UNMOUNT_NS SECONDS(1)
#define SWEEP_GAP_NS MILLISECONDS(500)

/* A recall comes before its change, and nothing comes after. */
static const uint64_t look_gaps_ns[] = {MILLISECONDS(2), MILLISECONDS(10), MILLISECONDS(50),
                                        MILLISECONDS(250)};

/* A directory that the kernel has, and where it was last told that it is. */
struct place {
    uint64_t ino; /* first, as the key of its table */
    uint64_t lookups;
    uint64_t parent, key; /* the lease key of its name */
    char *name;           /* or NULL if it has none */
    bool astray;          /* the kernel may have it somewhere else */
    bool watched;         /* a recall is to be followed: once each time it is given */
    bool followed, moving;
    size_t looks;
};

/* A thread whose next request waits. */
struct held {
    uint64_t ino; /* until that is no longer astray; or 0, until no move is being refused */
    uint64_t until_ns;
};

struct moves {
    struct host *host;
    struct env *env;
    struct mount *mount;
    GHashTable *by_ino, *by_key;
    GHashTable *held; /* by thread */
    struct fiber_group fibers;
    unsigned refused;             /* moves that the kernel has refused so far */
    unsigned walks, name_changes; /* under way */
    uint64_t name_changed_ns;
    uint64_t no_walks_until_ns; /* since each makes the mount busy */
    bool sweep_wanted, sweeping, closed;
    struct waitq changed;
};

static struct place *place_of(const struct moves *moves, uint64_t ino)
{
    return g_hash_table_lookup(moves->by_ino, &ino);
}

static struct place *place_at(const struct moves *moves, uint64_t directory, struct span name)
{
    uint64_t key = lease_key_name(directory, name);
    return g_hash_table_lookup(moves->by_key, &key);
}

static void take_name(struct moves *moves, struct place *place)
{
    if (!place)
        return;
    if (g_hash_table_lookup(moves->by_key, &place->key) == place)
        g_hash_table_remove(moves->by_key, &place->key);
    g_clear_pointer(&place->name, g_free);
}

static void give_name(struct moves *moves, struct place *place, uint64_t directory,
                      struct span name)
{
    if (!place)
        return;
    take_name(moves, place);
    place->parent = directory;
    place->key = lease_key_name(directory, name);
    place->name = g_strndup((const char *)name.data, name.size);
    g_hash_table_replace(moves->by_key, &place->key, place);
}

/* ---- Moving ---- */

struct walk {
    const struct mount *mount;
    GPtrArray *names; /* from the directory up */
};

/* On another thread. */
static int64_t walk_down(void *argument)
{
    const struct walk *walk = argument;
    const int flags = O_PATH | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC;
    struct statx root;
    int fd = open(walk->mount->path, flags), result = 0;
    if (fd < 0 || statx(fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, 0, &root) != 0 ||
        makedev(root.stx_dev_major, root.stx_dev_minor) != walk->mount->device)
        result = -ENXIO;
    for (guint i = walk->names->len; i > 0 && result == 0; i--) {
        int next = openat(fd, walk->names->pdata[i - 1], flags);
        result = next < 0 ? -errno : 0;
        close(fd);
        fd = next;
    }
    descriptor_close(fd);
    return result;
}

/* Gives -ESTALE if the kernel has refused, and -ENOENT if the directory has moved on. */
static int try_move(struct moves *moves, uint64_t ino)
{
    g_autoptr(GPtrArray) names = g_ptr_array_new_with_free_func(g_free);
    uint64_t first_parent = 0;
    for (uint64_t at = ino; at != moves->mount->root;) {
        char *name;
        if (names->len == DEPTH_MAX || client_name_of(moves->mount->client, at, &at, &name) != 0)
            return -ENXIO; /* it is removed, or outside the mount */
        g_ptr_array_add(names, name);
        first_parent = first_parent ?: at;
    }
    struct walk walk = {moves->mount, names};
    while (env_now(moves->env) < moves->no_walks_until_ns)
        if (waitq_wait(moves->env, NULL, moves->no_walks_until_ns) != -ETIMEDOUT)
            return -ENXIO;
    moves->walks++;
    int result = (int)host_offload(moves->host, "moves", walk_down, &walk);
    moves->walks--;
    waitq_wake_all(&moves->changed);
    const struct place *place = place_of(moves, ino);
    return result == 0 && place && place->parent != first_parent ? -ENOENT : result;
}

static void move(void *argument);

struct task {
    struct moves *moves;
    uint64_t ino;
};

static void start_task(struct moves *moves, fiber_function *function, uint64_t ino)
{
    struct task task = {moves, ino};
    fiber_group_spawn(moves->env, &moves->fibers, function, g_memdup2(&task, sizeof task));
}

static void start_move(struct moves *moves, struct place *place)
{
    place->astray = true;
    if (!place->moving && !moves->closed) {
        place->moving = true;
        start_task(moves, move, place->ino);
    }
}

static void move(void *argument)
{
    g_autofree struct task *task = argument;
    struct moves *moves = task->moves;
    uint64_t deadline_ns = env_after(moves->env, MOVE_PATIENCE_NS);
    bool refused = false;
    int result;
    while (((result = try_move(moves, task->ino)) == -ESTALE || result == -ENOENT) &&
           env_now(moves->env) < deadline_ns) {
        moves->refused += result == -ESTALE && !refused;
        refused |= result == -ESTALE;
        if (fiber_sleep(moves->env, RETRY_GAP_NS) != 0)
            break;
    }
    moves->refused -= refused;
    struct place *place = place_of(moves, task->ino);
    if (place) {
        place->moving = false;
        place->astray = result == -ESTALE;
    }
    waitq_wake_all(&moves->changed);
}

/* If a move makes no headway though nobody changes names, the caller itself may be in its way. */
static void await_move(struct moves *moves, uint64_t ino, uint64_t deadline_ns)
{
    uint64_t began_ns = env_now(moves->env);
    const struct place *place;
    while (ino ? (place = place_of(moves, ino)) && place->moving : moves->refused) {
        uint64_t now_ns = env_now(moves->env);
        uint64_t lull_ns = moves->name_changes ? now_ns : MAX(began_ns, moves->name_changed_ns);
        uint64_t until_ns = MIN(deadline_ns, lull_ns + LULL_NS);
        if (now_ns >= until_ns)
            return;
        int result = waitq_wait(moves->env, &moves->changed, until_ns);
        if (result != 0 && result != -ETIMEDOUT)
            return;
    }
}

/* ---- Finding out ---- */

/* Starts a move if the directory is no longer at its place. Returns false unless the next move
 * will come with a recall. */
static bool look(struct moves *moves, uint64_t ino)
{
    struct place *place = place_of(moves, ino);
    if (!place || !place->name)
        return true;
    uint64_t key = place->key;
    g_autofree char *name = g_strdup(place->name);
    struct client_entry entry;
    int result = client_lookup(moves->mount->client, place->parent, span_of_text(name), &entry);
    if (result == 0 && entry.attr.stat.st_ino == ino && (place = place_of(moves, ino)) &&
        !place->astray)
        return entry.valid_until_ns != 0;
    if (result != 0 && result != -ENOENT && result != -ESTALE)
        return false;

    uint64_t parent;
    g_autofree char *new_name = NULL;
    result = client_name_of(moves->mount->client, ino, &parent, &new_name);
    place = place_of(moves, ino);
    if (place && place->key == key && result == -ESTALE)
        take_name(moves, place);
    else if (place && result == 0 &&
             (place->astray || place->key != lease_key_name(parent, span_of_text(new_name))))
        start_move(moves, place);
    return false;
}

static void follow(void *argument)
{
    g_autofree struct task *task = argument;
    struct moves *moves = task->moves;
    struct place *place;
    while ((place = place_of(moves, task->ino)) && place->looks < G_N_ELEMENTS(look_gaps_ns) &&
           fiber_sleep(moves->env, look_gaps_ns[place->looks++]) == 0)
        look(moves, task->ino);
    if ((place = place_of(moves, task->ino)))
        place->followed = false;
}

static void start_following(struct moves *moves, struct place *place)
{
    place->looks = 0;
    if (!place->followed && !moves->closed && moves->fibers.members.length < FOLLOWED_MAX) {
        place->followed = true;
        start_task(moves, follow, place->ino);
    }
}

struct directories {
    dev_t device;
    GArray *inos;
};

static int64_t list_directories(void *argument)
{
    struct directories *working = argument;
    working->inos = process_working_directories(working->device);
    return 0;
}

/* getcwd() asks the daemon nothing. So working directories, and all above them, are looked at for
 * as long as they could move without a recall. */
static void sweep(void *argument)
{
    struct moves *moves = argument;
    while (moves->sweep_wanted && fiber_sleep(moves->env, SWEEP_GAP_NS) == 0) {
        moves->sweep_wanted = false;
        struct directories working = {moves->mount->device};
        if (host_offload(moves->host, "moves", list_directories, &working) != 0)
            break;
        g_autoptr(GArray) inos = working.inos;
        g_autoptr(GHashTable) seen =
            g_hash_table_new_full(hash_number, g_int64_equal, g_free, NULL);
        for (guint i = 0; i < inos->len; i++) {
            const struct place *place = place_of(moves, g_array_index(inos, uint64_t, i));
            while (place && g_hash_table_add(seen, g_memdup2(&place->ino, sizeof place->ino))) {
                uint64_t parent = place->parent;
                if (!look(moves, place->ino))
                    moves->sweep_wanted = true;
                place = place_of(moves, parent);
            }
        }
    }
    moves->sweeping = false;
}

static void start_sweep(struct moves *moves)
{
    moves->sweep_wanted = true;
    if (!moves->sweeping && !moves->closed && g_hash_table_size(moves->by_ino)) {
        moves->sweeping = true;
        fiber_group_spawn(moves->env, &moves->fibers, sweep, moves);
    }
}

/* A new primary knows nothing of the old one's leases. */
static void follow_map(void *context, const struct map *old, struct map *new)
{
    start_sweep(context);
}

void moves_recalled(struct moves *moves, uint64_t key)
{
    struct place *place = g_hash_table_lookup(moves->by_key, &key);
    if (!place)
        return;
    if (place->watched || place->followed)
        start_following(moves, place);
    place->watched = false;
    start_sweep(moves);
}

/* ---- Requests ---- */

static void hold(struct moves *moves, pid_t thread, uint64_t ino, uint64_t patience_ns)
{
    struct held held = {ino, env_after(moves->env, patience_ns)};
    g_hash_table_insert(moves->held, GINT_TO_POINTER(thread), g_memdup2(&held, sizeof held));
}

static gboolean is_over(void *thread, void *value, void *context)
{
    return ((const struct held *)value)->until_ns <= env_now(context);
}

static void make_way_for_unmount(struct moves *moves)
{
    uint64_t deadline_ns = env_after(moves->env, UNMOUNT_NS);
    moves->no_walks_until_ns = deadline_ns + UNMOUNT_NS;
    while (moves->walks && waitq_wait(moves->env, &moves->changed, deadline_ns) == 0)
        ;
}

void moves_before_request(struct moves *moves, const struct fuse_in_header *header)
{
    moves->name_changes += request_changes_names(header);
    if (header->opcode == FUSE_STATFS && moves->fibers.members.length &&
        process_is_unmounter((pid_t)header->pid))
        make_way_for_unmount(moves);
    if (!g_hash_table_size(moves->held) ||
        (header->opcode != FUSE_LOOKUP && header->opcode != FUSE_GETATTR))
        return;
    g_hash_table_foreach_remove(moves->held, is_over, moves->env);
    g_autofree struct held *held = NULL;
    if (g_hash_table_steal_extended(moves->held, GINT_TO_POINTER(header->pid), NULL,
                                    (void **)&held))
        await_move(moves, held->ino, held->until_ns);
}

/* After a change of names, the kernel asks for the directory's attributes before it takes its locks
 * again. */
void moves_after_request(struct moves *moves, const struct fuse_in_header *header)
{
    if (!request_changes_names(header))
        return;
    moves->name_changes--;
    moves->name_changed_ns = env_now(moves->env);
    if (moves->refused)
        hold(moves, (pid_t)header->pid, 0, BYSTANDER_PATIENCE_NS);
}

void moves_give(struct moves *moves, uint64_t directory, struct span name,
                const struct client_entry *entry)
{
    uint64_t ino = entry->attr.stat.st_ino;
    if (!S_ISDIR(entry->attr.stat.st_mode))
        return;
    struct place *place = place_of(moves, ino);
    if (!place) {
        place = g_memdup2(&(struct place){ino, .parent = directory}, sizeof *place);
        g_hash_table_add(moves->by_ino, place);
    }
    place->lookups++;
    place->watched = true;
    place->astray |= place->parent != directory;
    if (place_at(moves, directory, name) != place)
        give_name(moves, place, directory, name);
    if (!entry->valid_until_ns)
        start_sweep(moves);
}

void moves_forget(struct moves *moves, uint64_t ino, uint64_t lookups)
{
    struct place *place = place_of(moves, ino);
    if (place && (place->lookups -= MIN(lookups, place->lookups)) == 0) {
        take_name(moves, place);
        g_hash_table_remove(moves->by_ino, place);
    }
}

bool moves_looked_up(struct moves *moves, pid_t thread, uint64_t directory, struct span name,
                     uint64_t ino)
{
    /* The kernel will call this one deleted until it finds it again. */
    struct place *before = place_at(moves, directory, name);
    if (before && before->ino != ino) {
        before->astray = true;
        start_following(moves, before);
    }

    /* If the kernel cannot move it now, it starts the call over, once. That has to wait for us. */
    struct place *place = place_of(moves, ino);
    if (!place || (!place->astray && place->parent == directory) || process_is_ours(thread))
        return false;
    start_move(moves, place);
    hold(moves, thread, ino, MOVE_PATIENCE_NS);
    return true;
}

bool moves_await(struct moves *moves, pid_t thread, const struct client_attr *attr)
{
    struct place *place = place_of(moves, attr->stat.st_ino);
    if (!place || !attr->stat.st_nlink || (!place->astray && place->parent == attr->parent) ||
        process_is_ours(thread))
        return false;
    start_move(moves, place);
    await_move(moves, place->ino, env_after(moves->env, PARENT_PATIENCE_NS));
    return true;
}

void moves_removed(struct moves *moves, uint64_t directory, struct span name)
{
    take_name(moves, place_at(moves, directory, name));
}

void moves_renamed(struct moves *moves, uint64_t from_directory, struct span from_name,
                   uint64_t to_directory, struct span to_name, bool exchanged)
{
    struct place *moved = place_at(moves, from_directory, from_name);
    struct place *replaced = place_at(moves, to_directory, to_name);
    take_name(moves, replaced);
    give_name(moves, moved, to_directory, to_name);
    if (exchanged)
        give_name(moves, replaced, from_directory, from_name);
}

/* ---- Life cycle ---- */

static void place_free(void *argument)
{
    struct place *place = argument;
    g_free(place->name);
    g_free(place);
}

struct moves *moves_create(struct host *host, struct mount *mount)
{
    struct moves *moves = g_new(struct moves, 1);
    *moves = (struct moves){
        .host = host,
        .env = mount->env,
        .mount = mount,
        .by_ino = g_hash_table_new_full(hash_number, g_int64_equal, place_free, NULL),
        .by_key = g_hash_table_new(hash_number, g_int64_equal),
        .held = g_hash_table_new_full(NULL, NULL, NULL, g_free),
    };
    router_watch(client_router(mount->client), follow_map, moves);
    return moves;
}

void moves_close(struct moves *moves)
{
    moves->closed = true;
    fiber_group_interrupt(&moves->fibers);
    fiber_group_join(moves->env, &moves->fibers);
}

void moves_destroy(struct moves *moves)
{
    g_hash_table_destroy(moves->held);
    g_hash_table_destroy(moves->by_key);
    g_hash_table_destroy(moves->by_ino);
    g_free(moves);
}
