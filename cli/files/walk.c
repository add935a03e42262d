/*
 * A thread goes depth first, and when its own branches are used up it takes from the oldest that is
 * open. So the threads tend to be in different directories, whose changes the kernel makes one by
 * one.
 */
#include "cli/files/walk.h"

/* Where one thread is. */
struct cursor {
    struct walk *walk;
    struct branch *branch; /* or NULL */
    int at[SIDES];
};

/* The branch that this thread's visit has entered. */
static _Thread_local struct branch *entered;

struct branch *branch_ref(struct branch *branch)
{
    branch->references++;
    return branch;
}

void branch_unref(struct branch *branch)
{
    while (branch && --branch->references == 0) {
        struct branch *parent = branch->parent;
        g_free(branch->names[FROM]);
        g_free(branch->names[TO]);
        g_free(branch);
        branch = parent;
    }
}

/* ---- Messages ---- */

static void prepend_path(GString *path, const struct spot *spot, enum side side)
{
    g_string_prepend(path, spot->names[side]);
    for (const struct branch *branch = spot->branch; branch->parent; branch = branch->parent) {
        if (!g_str_has_suffix(branch->names[side], "/"))
            g_string_prepend_c(path, '/');
        g_string_prepend(path, branch->names[side]);
    }
}

void walk_fail(const struct spot *spot, enum side side, const char *doing, int error)
{
    g_autoptr(GString) path = g_string_new(NULL);
    prepend_path(path, spot, side);
    if (spot->walk->within) {
        struct spot outer = *spot->walk->within;
        outer.names[TO] = "";
        prepend_path(path, &outer, TO);
    }
    g_autofree char *text =
        error ? g_strdup_printf("cannot %s: %s", doing, g_strerror(-error)) : g_strdup(doing);
    progress_say(spot->walk->progress, path->str, text);
    spot->walk->progress->failed++;
    spot->branch->failed = true;
}

/* ---- Moving about ---- */

/* Replaces *at by the directory of that name in it, which must be the branch. */
static int step(int *at, const char *name, const struct branch *branch, enum side side)
{
    struct stat status;
    int fd = inode_open(*at, name, O_PATH | O_DIRECTORY, &status);
    descriptor_close(*at);
    *at = fd;
    return fd < 0 ? fd : inode_same(&status, &branch->status[side]) ? 0 : -ESTALE;
}

/* Goes down from a branch at `depth`, which *at is, to one below it. */
static int descend(int *at, size_t depth, const struct branch *branch, enum side side)
{
    g_autoptr(GPtrArray) way = g_ptr_array_new();
    for (; branch->depth > depth; branch = branch->parent)
        g_ptr_array_add(way, (void *)branch);
    int error = 0;
    for (guint i = way->len; i-- > 0 && !error;) {
        branch = way->pdata[i];
        error = step(at, branch->names[side], branch, side);
    }
    return error;
}

int walk_open(const struct walk *walk, const struct branch *branch, enum side side)
{
    int at = walk->top == AT_FDCWD ? AT_FDCWD : fcntl(walk->top, F_DUPFD_CLOEXEC, 0);
    int error = at == -1 ? -errno : descend(&at, 0, branch, side);
    if (error)
        descriptor_close(at);
    return error ? error : at;
}

/* Goes up to where the two branches meet, and down from there. */
static bool cross(int *at, const struct branch *from, const struct branch *to, enum side side)
{
    const struct branch *fork = from, *other = to;
    while (fork != other) {
        if (fork->depth > other->depth)
            fork = fork->parent;
        else
            other = other->parent;
    }
    if (!fork->parent)
        return false;
    for (; from != fork; from = from->parent)
        if (step(at, "..", from->parent, side))
            return false;
    return descend(at, fork->depth, to, side) == 0;
}

static void cursor_clear(struct cursor *cursor)
{
    for (enum side side = FROM; side < SIDES; side++) {
        descriptor_close(cursor->at[side]);
        cursor->at[side] = -1;
    }
    g_clear_pointer(&cursor->branch, branch_unref);
}

/* Fills in the rest of a spot that has its names, or reports why not. */
static bool reach(struct cursor *cursor, struct branch *branch, struct spot *spot)
{
    spot->walk = cursor->walk;
    spot->branch = branch;
    for (enum side side = FROM; side < SIDES && cursor->walk->tops[side]; side++) {
        int *at = &cursor->at[side];
        if (cursor->branch != branch &&
            (!cursor->branch || !cross(at, cursor->branch, branch, side))) {
            descriptor_close(*at);
            *at = walk_open(cursor->walk, branch, side);
        }
        if (*at < 0 && *at != AT_FDCWD) {
            walk_fail(spot, side, "reach its directory", *at);
            cursor_clear(cursor);
            return false;
        }
        spot->at[side] = *at;
    }
    branch_ref(branch);
    branch_unref(cursor->branch);
    cursor->branch = branch;
    return true;
}

/* ---- Sharing the work ---- */

static void *work(void *walk);

/* Takes `entries`. The branch has a reference until it is left, and the caller must finish() it. */
static void open_branch(struct walk *walk, struct branch *branch, GPtrArray *entries)
{
    branch->entries = entries;
    branch->unfinished = entries->len + 1;
    branch->references = 1;
    branch->link.data = entries->len ? branch : NULL; /* while it is open */
    walk->progress->found += entries->len;

    g_mutex_lock(&walk->lock);
    if (entries->len)
        g_queue_push_tail_link(&walk->open, &branch->link);
    for (guint i = 1; i < MIN(entries->len, walk->jobs); i++) {
        GThread *thread;
        if (i <= walk->idle)
            g_cond_signal(&walk->changed);
        else if (walk->threads->len + 1 < walk->jobs &&
                 (thread = g_thread_try_new("walk", work, walk, NULL)))
            g_ptr_array_add(walk->threads, thread);
    }
    g_mutex_unlock(&walk->lock);
}

void walk_enter(const struct spot *spot, const struct stat status[SIDES], GPtrArray *entries,
                void *data)
{
    struct branch *branch = g_new0(struct branch, 1);
    branch->parent = branch_ref(spot->branch);
    branch->parent->unfinished++;
    branch->depth = branch->parent->depth + 1;
    branch->data = data;
    for (enum side side = FROM; side < SIDES; side++) {
        branch->names[side] = g_strdup(spot->names[side]);
        branch->status[side] = status[side];
    }
    open_branch(spot->walk, branch, entries);
    entered = branch;
}

/* Counts one part of a branch as done, and leaves the directories that this completes. */
static void finish(struct cursor *cursor, struct branch *branch)
{
    struct walk *walk = cursor->walk;
    while (branch && --branch->unfinished == 0) {
        struct branch *parent = branch->parent;
        g_ptr_array_unref(branch->entries);
        if (parent) {
            struct spot spot = {.names = {branch->names[FROM], branch->names[TO]}};
            walk->leave(reach(cursor, parent, &spot) ? &spot : NULL, branch);
            if (branch->failed)
                parent->failed = true;
        } else {
            g_mutex_lock(&walk->lock);
            walk->over = true;
            g_cond_broadcast(&walk->changed);
            g_mutex_unlock(&walk->lock);
        }
        branch_unref(branch);
        branch = parent;
    }
}

/* Waits for an entry, in `near` or above it if there is one. Gives NULL when all is done. */
static struct branch *take(struct walk *walk, struct branch *near, guint *index)
{
    g_mutex_lock(&walk->lock);
    while (near && !near->link.data)
        near = near->parent;
    for (walk->idle++; !near && !walk->over && !(near = g_queue_peek_head(&walk->open));)
        g_cond_wait(&walk->changed, &walk->lock);
    walk->idle--;
    if (near && (*index = near->taken++) + 1 == near->entries->len) {
        g_queue_unlink(&walk->open, &near->link);
        near->link.data = NULL;
    }
    g_mutex_unlock(&walk->lock);
    return near;
}

static void *work(void *argument)
{
    struct walk *walk = argument;
    struct cursor cursor = {walk, .at = {-1, -1}};
    struct branch *near = NULL;
    guint index = 0;
    for (struct branch *branch; (branch = take(walk, near, &index));) {
        struct spot spot = {0};
        for (enum side side = FROM; side < SIDES && walk->tops[side]; side++)
            spot.names[side] =
                branch->parent ? branch->entries->pdata[index] : walk->tops[side][index];
        if (reach(&cursor, branch, &spot))
            walk->visit(&spot);
        walk->progress->done++;

        struct branch *child = g_steal_pointer(&entered);
        branch_unref(near);
        near = branch_ref(child ? child : branch);
        finish(&cursor, child);
        finish(&cursor, branch);
    }
    branch_unref(near);
    cursor_clear(&cursor);
    return NULL;
}

bool walk_run(struct walk *walk, int at, char *const *from, char *const *to)
{
    walk->top = at;
    walk->tops[FROM] = from;
    walk->tops[TO] = to;
    walk->threads = g_ptr_array_new();
    GPtrArray *entries = g_ptr_array_new();
    g_ptr_array_set_size(entries, (int)g_strv_length((char **)from));

    struct branch *top = g_new0(struct branch, 1);
    open_branch(walk, top, entries);
    finish(&(struct cursor){walk}, branch_ref(top));
    work(walk);
    for (guint i = 0; i < walk->threads->len; i++)
        g_thread_join(walk->threads->pdata[i]);
    g_ptr_array_unref(walk->threads);
    bool failed = top->failed;
    branch_unref(top);
    return !failed;
}

/* ---- The command line ---- */

void jobs_parse(const struct command *command, const GOptionEntry *entries, int *argc, char ***argv,
                int *jobs)
{
    for (char **word = *argv + 1; *word && !g_str_equal(*word, "--"); word++) {
        if (g_str_has_prefix(*word, "-j") && g_ascii_isdigit((*word)[2])) {
            g_autofree char *long_form = g_strconcat("--jobs=", *word + 2, NULL);
            *word = (char *)g_intern_string(long_form);
        }
    }
    *jobs = WALK_JOBS;
    cli_parse(command, entries, argc, argv);
    if (*jobs < 1 || *jobs > WALK_JOBS_MAX)
        exit(cli_misuse(command, "--jobs takes a number from 1 to %d", WALK_JOBS_MAX));
}
