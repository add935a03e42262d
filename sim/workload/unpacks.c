/*
 * A transaction builds a tree of its own, as tar, git or rsync would, and goes back to change what
 * it has made. What committed must be just as it was shown, and proof against a power cut. What did
 * not must leave no name, and in the end no inode. The same requests also make the files of a
 * queue, in the live tree.
 */
#include <sys/xattr.h>

#include "client/live/gather.h"
#include "client/session/session.h"
#include "client/view/view.h"
#include "sim/cluster/paths.h"
#include "sim/workload/activity.h"

#define TOP "/unpacks"
#define KEPT_MAX 6
#define TAG "user.tag"

/* An inode, as it should be. */
struct thing {
    GByteArray *bytes; /* NULL for a directory */
    uint32_t mode, links;
    int64_t mtime_sec; /* 0 unless it is known */
    uint8_t tag;       /* the value of its xattr, or 0 */
};

struct place {
    char *path;
    struct thing *thing;
};

struct tree {
    char *top;
    GPtrArray *things, *places; /* the first place is the top */
    enum { RUNNING, COMMITTED, REFUSED, IN_DOUBT } fate;
    char *misread; /* what the transaction showed wrongly, so that it must not commit; or NULL */
};

static void thing_free(void *argument)
{
    struct thing *thing = argument;
    if (thing->bytes)
        g_byte_array_unref(thing->bytes);
    g_free(thing);
}

static void place_free(void *place)
{
    g_free(((struct place *)place)->path);
    g_free(place);
}

static void tree_free(void *argument)
{
    struct tree *tree = argument;
    g_ptr_array_unref(tree->things);
    g_ptr_array_unref(tree->places);
    g_free(tree->top);
    g_free(tree->misread);
    g_free(tree);
}

static void prepare(void *trees, struct worker *auditor)
{
    worker_ensure(auditor, TOP, S_IFDIR);
}

/* ---- The model ---- */

static bool is_directly_in(const char *path, const char *directory)
{
    size_t length = strlen(directory);
    return g_str_has_prefix(path, directory) && path[length] == '/' &&
           !strchr(path + length + 1, '/');
}

static size_t count_entries(const struct tree *tree, const char *directory)
{
    size_t count = 0;
    for (guint i = 0; i < tree->places->len; i++)
        count += is_directly_in(((struct place *)tree->places->pdata[i])->path, directory);
    return count;
}

static void touch_parent(struct tree *tree, const char *path)
{
    for (guint i = 0; i < tree->places->len; i++) {
        const struct place *place = tree->places->pdata[i];
        if (is_directly_in(path, place->path))
            place->thing->mtime_sec = 0;
    }
}

static struct place *add_place(struct tree *tree, const char *path, struct thing *thing)
{
    touch_parent(tree, path);
    thing->links++;
    struct place *place = g_memdup2(&(struct place){g_strdup(path), thing}, sizeof *place);
    g_ptr_array_add(tree->places, place);
    return place;
}

static struct place *add_thing(struct tree *tree, const char *path, bool is_directory)
{
    struct thing thing = {is_directory ? NULL : g_byte_array_new(),
                          is_directory ? S_IFDIR | 0755 : S_IFREG | 0644};
    g_ptr_array_add(tree->things, g_memdup2(&thing, sizeof thing));
    return add_place(tree, path, tree->things->pdata[tree->things->len - 1]);
}

static void remove_place(struct tree *tree, struct place *place)
{
    touch_parent(tree, place->path);
    place->thing->links--;
    g_ptr_array_remove(tree->places, place);
}

static void move_place(struct tree *tree, const struct place *moved, const char *to)
{
    g_autofree char *from = g_strdup(moved->path);
    touch_parent(tree, from);
    touch_parent(tree, to);
    for (guint i = 0; i < tree->places->len; i++) {
        struct place *place = tree->places->pdata[i];
        const char *rest = place->path + MIN(strlen(from), strlen(place->path));
        if (!g_str_has_prefix(place->path, from) || (*rest && *rest != '/'))
            continue;
        char *path = g_strconcat(to, rest, NULL);
        g_free(place->path);
        place->path = path;
    }
}

/* Sets *why, unless that is set, if the client shows something else. */
static int compare(struct client *client, const struct tree *tree, const struct place *place,
                   char **why)
{
    const struct thing *thing = place->thing;
    struct stat found;
    g_autoptr(GBytes) bytes = NULL, tag = NULL;
    g_autoptr(GPtrArray) entries = NULL;
    int error = path_stat(client, place->path, &found)
                    ?: thing->bytes ? path_read(client, place->path, &bytes)
                                    : directory_list(client, found.st_ino, false, &entries);
    if (!error)
        error = client_getxattr(client, found.st_ino, span_of_text(TAG), &tag);
    const char *fault = NULL;
    if (error && error != -ENOENT && error != -ENODATA)
        return error;
    if (error == -ENOENT)
        fault = "is missing";
    else if (found.st_mode != thing->mode || (thing->bytes && found.st_nlink != thing->links))
        fault = "has the wrong mode or links";
    else if (thing->mtime_sec && found.st_mtim.tv_sec != thing->mtime_sec)
        fault = "has the wrong mtime";
    else if ((tag ? span_of_bytes(tag).data[0] : 0) != thing->tag)
        fault = "has the wrong xattr";
    else if (thing->bytes
                 ? !span_equal(span_of_bytes(bytes), span_of(thing->bytes->data, thing->bytes->len))
                 : entries->len != count_entries(tree, place->path))
        fault = "has the wrong content";
    if (fault && !*why)
        *why = g_strconcat(place->path, " ", fault, NULL);
    return 0;
}

/* ---- The program ---- */

struct program {
    struct worker *worker;
    struct client *view;
    struct tree *tree;
    unsigned serial;
};

/* Mostly a recent one. NULL if there is none. */
static struct place *pick(struct program *program, bool directory)
{
    const GPtrArray *places = program->tree->places;
    struct rng *rng = &program->worker->rng;
    guint start = rng_chance(rng, 0.5) ? places->len - 1 : rng_below(rng, places->len);
    for (guint i = 0; i < places->len; i++) {
        struct place *place = places->pdata[(start + places->len - i) % places->len];
        if (!place->thing->bytes == directory)
            return place;
    }
    return NULL;
}

static char *new_path(struct program *program)
{
    return g_strdup_printf("%s/%u", pick(program, true)->path, program->serial++);
}

static void lay(struct thing *thing, uint64_t offset, struct span bytes)
{
    size_t before = thing->bytes->len;
    g_byte_array_set_size(thing->bytes, MAX(before, offset + bytes.size));
    if (offset > before)
        memset(thing->bytes->data + before, 0, offset - before);
    if (bytes.size)
        memcpy(thing->bytes->data + offset, bytes.data, bytes.size);
    thing->mtime_sec = 0;
}

static int write_to(struct program *program, const struct place *place)
{
    struct worker *worker = program->worker;
    uint64_t end = place->thing->bytes->len;
    uint64_t offset = RNG_PICK(&worker->rng, end, end, end, end, 0, end / 2, end + 100);
    size_t size = worker_draw_size(worker);
    g_autofree uint8_t *bytes = g_malloc(size);
    for (size_t i = 0, seed = rng_below(&worker->rng, 1000000); i < size; i++)
        bytes[i] = (uint8_t)((seed + i) % 251 + i / 251);
    lay(place->thing, offset, span_of(bytes, size));
    struct client_file *file;
    int error = path_open(program->view, place->path, O_WRONLY, &file);
    if (error)
        return error;
    if (rng_chance(&worker->rng, 0.03)) /* so that it is sent while it is open */
        worker_pause(worker, SECONDS(1));
    return opened_close(file, client_write(file, offset, span_of(bytes, size)));
}

static int make(struct program *program, const char *path, bool is_directory)
{
    const struct place *place = add_thing(program->tree, path, is_directory);
    int error = path_make(program->view, path, place->thing->mode);
    return error || is_directory || rng_chance(&program->worker->rng, 0.1)
               ? error
               : write_to(program, place);
}

/* Copies a part of a file over another, or to its end, without moving the bytes. */
static int share(struct program *program, const struct place *from, const struct place *to)
{
    struct rng *rng = &program->worker->rng;
    const GByteArray *bytes = from->thing->bytes;
    if (from->thing == to->thing || !bytes->len)
        return 0;
    struct client_range range = {.offset = rng_below(rng, bytes->len)};
    range.size = rng_between(rng, 1, bytes->len - range.offset);
    uint64_t offset = rng_below(rng, to->thing->bytes->len + 1);
    lay(to->thing, offset, span_of(bytes->data + range.offset, range.size));
    struct client_file *file;
    int error = path_open(program->view, from->path, O_RDONLY, &range.file);
    if (error)
        return error;
    if (!(error = path_open(program->view, to->path, O_WRONLY, &file))) {
        int64_t done = client_share(file, offset, &range, 1);
        error = opened_close(file, (int)MIN(done, 0));
    }
    return opened_close(range.file, error);
}

static int set_attributes(struct program *program, const struct place *place)
{
    struct rng *rng = &program->worker->rng;
    struct thing *thing = place->thing;
    struct stat found;
    int error = path_stat(program->view, place->path, &found);
    struct client_setattr change = {0};
    if (error)
        return error;
    if (rng_chance(rng, 0.2)) {
        thing->tag = rng_between(rng, 1, UINT8_MAX);
        return client_setxattr(program->view, found.st_ino, span_of_text(TAG),
                               span_of(&thing->tag, 1), 0);
    }
    if ((change.set_mode = rng_chance(rng, 0.5)))
        change.mode = thing->mode = (thing->mode & S_IFMT) | rng_below(rng, ACCESSPERMS + 1);
    if ((change.set_size = thing->bytes && rng_chance(rng, 0.2))) {
        change.size = rng_below(rng, thing->bytes->len + 50);
        lay(thing, change.size, span_of(NULL, 0));
        g_byte_array_set_size(thing->bytes, change.size);
    }
    if ((change.set_mtime = rng_chance(rng, 0.7)))
        change.mtime.tv_sec = thing->mtime_sec = (int64_t)rng_between(rng, 1, 1000000);
    return client_setattr(program->view, found.st_ino, &change, NULL);
}

/* To a new name, or a file over another. */
static int move(struct program *program, struct place *place)
{
    struct tree *tree = program->tree;
    struct place *replaced =
        place->thing->bytes && rng_chance(&program->worker->rng, 0.3) ? pick(program, false) : NULL;
    g_autofree char *to = replaced ? g_strdup(replaced->path) : new_path(program);
    if (place == tree->places->pdata[0] || (replaced && replaced->thing == place->thing) ||
        g_str_has_prefix(to, place->path))
        return 0;
    int error = path_rename(program->view, place->path, to, 0);
    if (replaced)
        remove_place(tree, replaced);
    move_place(tree, place, to);
    return error;
}

static int remove_if_empty(struct program *program, struct place *place)
{
    if (place == program->tree->places->pdata[0] || count_entries(program->tree, place->path))
        return 0;
    int error = (place->thing->bytes ? path_unlink : path_rmdir)(program->view, place->path);
    remove_place(program->tree, place);
    return error;
}

static int take_step(struct program *program)
{
    struct rng *rng = &program->worker->rng;
    g_autofree char *path = new_path(program);
    struct place *file = pick(program, false);
    struct place *any = file && rng_chance(rng, 0.7) ? file : pick(program, true);
    uint64_t roll = rng_below(rng, 100);
    if (roll < 45 || !file)
        return make(program, path, roll < 12);
    if (roll < 60)
        return set_attributes(program, any);
    if (roll < 72)
        return move(program, any);
    if (roll < 79)
        return remove_if_empty(program, any);
    if (roll < 82)
        return share(program, file, pick(program, false));
    if (roll < 86)
        return write_to(program, file);
    if (roll < 90) {
        add_place(program->tree, path, file->thing);
        return path_link(program->view, file->path, path);
    }
    if (roll < 97)
        return compare(program->view, program->tree, any, &program->tree->misread);
    worker_pause(program->worker, SECONDS(1));
    return 0;
}

/* It may be built under another name, or within a directory that is then left behind. */
static int run_program(struct program *program)
{
    struct rng *rng = &program->worker->rng;
    struct tree *tree = program->tree;
    g_autofree char *shell = g_strconcat(tree->top, "-shell", NULL);
    g_autofree char *inside = g_strconcat(shell, "/inside", NULL);
    const char *first = (const char *[]){tree->top, tree->top, shell, inside}[rng_below(rng, 4)];
    int error = first == inside ? path_make(program->view, shell, S_IFDIR | 0755) : 0;
    if (!error)
        error = make(program, first, true);
    for (uint64_t left = RNG_PICK(rng, 3, 12, 12, 50); left && !error; left--)
        error = take_step(program);
    if (error || first == tree->top)
        return error;
    move_place(tree, tree->places->pdata[0], tree->top);
    return path_rename(program->view, first, tree->top, 0)
               ?: first == inside ? path_rmdir(program->view, shell)
                                  : 0;
}

/* ---- A queue ---- */

struct queue {
    struct worker *worker;
    struct gatherer *gatherer;
    const char *top;
    uint64_t directory;
};

/* Several of them want the same name, and the one that gets it must find its own bytes there. */
static void put_and_read(void *argument)
{
    const struct queue *queue = argument;
    struct worker *worker = queue->worker;
    struct client *client = worker_client(worker);
    g_autofree char *path = g_strdup_printf("%s/%d", queue->top, (int)rng_below(&worker->rng, 8));
    size_t size = worker_draw_size(worker);
    g_autofree uint8_t *bytes = g_malloc(size);
    memset(bytes, (int)run_tick(worker->run), size);
    int error = gatherer_put(queue->gatherer, client, &(struct client_user){0}, queue->directory,
                             span_of_text(strrchr(path, '/') + 1), 0644, span_of(bytes, size));
    if (error == -EEXIST || error == -EOPNOTSUPP)
        return;
    g_autoptr(GBytes) found = NULL;
    if (worker_did(worker, error ?: path_read(client, path, &found), "queue %s", path) &&
        !span_equal(span_of_bytes(found), span_of(bytes, size)))
        run_fail(worker->run, "a file that was queued has other bytes: %s", path);
}

static void run_queue(struct worker *worker)
{
    struct client *client = worker_client(worker);
    g_autofree char *top = g_strdup_printf(TOP "/queue-%" PRIu64, run_tick(worker->run));
    struct stat found;
    if (!worker_did(worker,
                    path_make(client, top, S_IFDIR | 0755) ?: path_stat(client, top, &found),
                    "make %s", top))
        return;
    struct queue queue = {worker, gatherer_create(), top, found.st_ino};
    session_run_fibers(client, 6, put_and_read, &queue);
    gatherer_destroy(queue.gatherer);
}

static uint64_t count_cuts(const struct worker *worker)
{
    const struct map *map = sim_map(worker->run->sim);
    return map ? map_count_cuts(map) : 0;
}

static void step(void *state, struct worker *worker)
{
    GPtrArray *trees = state;
    if (worker->only_reads || trees->len >= KEPT_MAX)
        return;
    if (rng_chance(&worker->rng, 0.15))
        return run_queue(worker);
    struct tree *tree = g_new(struct tree, 1);
    *tree = (struct tree){g_strdup_printf(TOP "/%" PRIu64, run_tick(worker->run)),
                          g_ptr_array_new_with_free_func(thing_free),
                          g_ptr_array_new_with_free_func(place_free)};
    g_ptr_array_add(trees, tree);
    struct program program = {worker, transaction_begin(worker_client(worker), true), tree};
    uint64_t cuts = count_cuts(worker);
    int error = run_program(&program);
    if (!error && rng_chance(&worker->rng, 0.02))
        worker_stand_still(worker);
    bool commits = !error && rng_chance(&worker->rng, 0.8);
    if (commits)
        error = transaction_commit(program.view);
    bool shielded = fiber_shield(true);
    view_release(program.view);
    fiber_shield(shielded);

    /* A power cut, or this mount's silence, may take what it has sent. */
    if (error == -ENOENT && (count_cuts(worker) != cuts || worker_may_be_fenced(worker)))
        error = -ESTALE;
    bool is_lost = worker->run->options->faults && error == (commits ? -EAGAIN : -ESTALE);
    bool did =
        worker_did(worker, is_lost ? 0 : error, "%s %s", commits ? "commit" : "abandon", tree->top);
    tree->fate = !commits || error == -EAGAIN ? REFUSED : did ? COMMITTED : IN_DOUBT;
    if (tree->fate == COMMITTED && tree->misread)
        run_fail(worker->run, "a transaction has committed, though in it %s", tree->misread);
}

/* ---- Checking ---- */

static void verify_tree(struct tree *tree, struct worker *auditor)
{
    struct client *client = worker_client(auditor);
    int error = path_stat(client, tree->top, &(struct stat){0});
    if (!error && tree->fate == REFUSED)
        run_fail(auditor->run, "a transaction that failed has taken effect: %s exists", tree->top);
    if (tree->fate == REFUSED || (error == -ENOENT && tree->fate != COMMITTED))
        return;
    g_autofree char *why = NULL;
    error = 0;
    for (guint i = 0; i < tree->places->len && !error; i++)
        error = compare(client, tree, tree->places->pdata[i], &why);
    if (worker_did(auditor, error, "read all of %s", tree->top) && why)
        run_fail(auditor->run, "a transaction is half done, or lost: %s", why);
}

static void verify(void *state, struct worker *auditor, bool after_power_cut)
{
    GPtrArray *trees = state;
    for (guint i = trees->len; i > 0; i--) {
        struct tree *tree = trees->pdata[i - 1];
        if (tree->fate == RUNNING)
            continue;
        verify_tree(tree, auditor);
        if (after_power_cut || tree->fate == REFUSED || i < KEPT_MAX / 2)
            g_ptr_array_remove_index(trees, i - 1);
    }
}

const struct activity activity_unpacks = {
    .name = "unpacks",
    .summary = "a tree that a transaction builds must be whole and lasting, or else be freed",
    .free_item = tree_free,
    .prepare = prepare,
    .step = step,
    .verify = verify,
};
