/*
 * Each tree is made, read by path, and changed once in a way that such a read must notice. A fetch
 * that ends before the change must give the old result, and one that begins after it the new.
 */
#include <endian.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>

#include "sim/check/ledger.h"
#include "sim/workload/activity.h"

#define RECENT_TREES 3
#define CROWD_FETCHES 70 /* enough to make a directory hot */
#define STIRS 5          /* enough to leave only the rights of a directory cached */

enum { READER = 1000, READERS_GROUP = 2000 };

enum change {
    OVERWRITE,
    REPLACE,
    UNLINK,
    CLOSE_FILE,
    CLOSE_TOP, /* from here on, the listing is changed in the same way as the file */
    REGROUP_TOP,
    DENY_BY_ACL,
    MOVE_AWAY,
    MOVE_HERE,
    CHANGES
};

static const struct {
    const char *name;
    int before, after;
} changes[CHANGES] = {
    [OVERWRITE] = {"overwrite the file"},
    [REPLACE] = {"rename over the file"},
    [UNLINK] = {"unlink the file", 0, -ENOENT},
    [CLOSE_FILE] = {"chmod the file", 0, -EACCES},
    [CLOSE_TOP] = {"chmod the top", 0, -EACCES},
    [REGROUP_TOP] = {"chgrp the top", 0, -EACCES},
    [DENY_BY_ACL] = {"set an ACL on the top", 0, -EACCES},
    [MOVE_AWAY] = {"rename the top away", 0, -ENOENT},
    [MOVE_HERE] = {"rename the top into place", -ENOENT, 0},
};

/* /fetch/TOP/inner/file */
struct tree {
    enum change change;
    char top[32], moved_top[32];
    uint64_t top_ino, file_ino;
    GBytes *before, *after;
    uint64_t changing, changed; /* ticks, or NEVER */
};

static void tree_free(void *item)
{
    struct tree *tree = item;
    g_bytes_unref(tree->before);
    g_bytes_unref(tree->after);
    g_free(tree);
}

/* ---- Changes ---- */

static int make_tree(struct client *client, struct tree *tree)
{
    g_autofree char *inner = g_strconcat(tree->top, "/inner", NULL);
    g_autofree char *file = g_strconcat(inner, "/file", NULL);
    struct stat top, found;
    int error = path_make(client, tree->top, S_IFDIR | 0750);
    if (error || (error = path_stat(client, tree->top, &top)) ||
        (error = client_setattr(client, top.st_ino,
                                &(struct client_setattr){.set_gid = true, .gid = READERS_GROUP},
                                NULL)) ||
        (error = path_make(client, inner, S_IFDIR | 0755)) ||
        (error = path_write(client, file, span_of_bytes(tree->before), O_SYNC)) ||
        (error = path_stat(client, file, &found)))
        return error;
    tree->top_ino = top.st_ino;
    tree->file_ino = found.st_ino;
    return 0;
}

static void plant(GPtrArray *trees, struct worker *worker)
{
    uint32_t serial = (uint32_t)run_tick(worker->run);
    size_t size = 16 + worker_draw_size(worker);
    struct tree *tree = g_new(struct tree, 1);
    *tree = (struct tree){
        .change = rng_below(&worker->rng, CHANGES),
        .before = pattern_bytes(serial, 0, size),
        .changing = NEVER,
        .changed = NEVER,
    };
    tree->after = tree->change <= REPLACE ? pattern_bytes((uint32_t)run_tick(worker->run), 0, size)
                                          : g_bytes_ref(tree->before);
    g_snprintf(tree->top, sizeof tree->top, "/fetch/%u", serial);
    g_snprintf(tree->moved_top, sizeof tree->moved_top, "/fetch/%u-moved", serial);
    if (worker_did(worker, make_tree(worker_client(worker), tree), "make %s", tree->top))
        g_ptr_array_add(trees, tree);
    else
        tree_free(tree);
}

static int deny_by_acl(struct client *client, uint64_t ino)
{
    const struct {
        struct posix_acl_xattr_header header;
        struct posix_acl_xattr_entry entries[5];
    } acl = {{htole32(POSIX_ACL_XATTR_VERSION)},
             {{htole16(ACL_USER_OBJ), htole16(7)},
              {htole16(ACL_USER), 0, htole32(READER)},
              {htole16(ACL_GROUP_OBJ), htole16(5)},
              {htole16(ACL_MASK), htole16(5)},
              {htole16(ACL_OTHER), 0}}};
    return client_setxattr(client, ino, span_of_text("system.posix_acl_access"),
                           span_of(&acl, sizeof acl), 0);
}

static int apply_change(struct client *client, const struct tree *tree)
{
    g_autofree char *file = g_strconcat(tree->top, "/inner/file", NULL);
    g_autofree char *draft = g_strconcat(tree->top, "/draft", NULL);
    const struct client_setattr private = {.set_mode = true, .mode = 0700};
    struct client_file *opened;
    int error;
    switch (tree->change) {
    case OVERWRITE:
        error = path_open(client, file, O_WRONLY, &opened);
        return error ? error
                     : opened_close(opened, client_write(opened, 0, span_of_bytes(tree->after)));
    case REPLACE:
        error = path_write(client, draft, span_of_bytes(tree->after), O_SYNC);
        return error ? error : path_rename(client, draft, file, 0);
    case UNLINK:
        return path_unlink(client, file);
    case CLOSE_FILE:
        return client_setattr(client, tree->file_ino, &private, NULL);
    case CLOSE_TOP:
        return client_setattr(client, tree->top_ino, &private, NULL);
    case REGROUP_TOP:
        return client_setattr(client, tree->top_ino, &(struct client_setattr){.set_gid = true},
                              NULL);
    case DENY_BY_ACL:
        return deny_by_acl(client, tree->top_ino);
    default:
        return path_rename(client, tree->top, tree->moved_top, 0);
    }
}

static void change_tree(struct tree *tree, struct worker *worker)
{
    tree->changing = run_tick(worker->run);
    if (worker_did(worker, apply_change(worker_client(worker), tree), "in %s, %s", tree->top,
                   changes[tree->change].name))
        tree->changed = run_tick(worker->run);
}

/* ---- Reads ---- */

static bool count_name(void *count, const struct client_dirent *dirent)
{
    ++*(int *)count;
    return true;
}

static void check(const struct tree *tree, struct worker *worker)
{
    static const uint32_t groups[] = {READERS_GROUP};
    static const struct client_credentials who = {READER, READER, groups, 1};
    bool lists = tree->change >= CLOSE_TOP && rng_chance(&worker->rng, 0.3);
    g_autofree char *path = g_strconcat(tree->change == MOVE_HERE ? tree->moved_top : tree->top,
                                        lists ? "/inner" : "/inner/file", NULL);
    struct client *client = worker_client(worker);
    g_autoptr(GBytes) content = NULL;
    int names = 0;
    uint64_t began = run_tick(worker->run);
    int result = lists ? path_fetch_names(client, &who, span_of_text(path), count_name, &names)
                       : client_fetch(client, &who, span_of_text(path), MIB, &content);
    bool refused = result == -ENOENT || result == -EACCES;
    if (!worker_did(worker, refused ? 0 : result, "fetch %s%s", path, refused ? ", refused" : ""))
        return;

    bool is_old = result == changes[tree->change].before &&
                  (refused || (lists ? names == 1 : g_bytes_equal(content, tree->before)));
    bool is_new = result == changes[tree->change].after &&
                  (refused || (lists ? names == 1 : g_bytes_equal(content, tree->after)));
    if ((is_old && began < tree->changed) || (is_new && tree->changing != NEVER))
        return;
    run_fail(worker->run, "a fetch is %s: %s got %s from %s, where the change is to %s",
             is_old ? "stale" : "wrong", worker->name, sim_result_name(result), path,
             changes[tree->change].name);
}

static void stir_top(const struct tree *tree, struct worker *worker)
{
    struct client *client = worker_client(worker);
    g_autofree char *text = g_strdup_printf("stir-%u", (uint32_t)run_tick(worker->run));
    struct client_entry entry;
    int result = client_create(client, &(struct client_user){0}, tree->top_ino, span_of_text(text),
                               0644, &entry);
    worker_did(worker, result, "in %s, create %s", tree->top, text);
}

static void step(void *state, struct worker *worker)
{
    GPtrArray *trees = state;
    if (!trees->len)
        return;
    struct tree *tree =
        trees->pdata[trees->len - 1 - rng_below(&worker->rng, MIN(trees->len, RECENT_TREES))];
    int fetches = rng_chance(&worker->rng, 0.03) ? CROWD_FETCHES : 1;
    bool stirs = !worker->only_reads && tree->changing == NEVER && rng_chance(&worker->rng, 0.2);
    for (int i = 0; i < (stirs ? STIRS : fetches) && !worker_dying(worker) && !worker->interrupted;
         i++) {
        if (stirs)
            stir_top(tree, worker);
        check(tree, worker);
    }
    if (worker->only_reads || worker_dying(worker) || rng_chance(&worker->rng, 0.5))
        return;
    if (tree->changing == NEVER)
        change_tree(tree, worker);
    else
        plant(trees, worker);
}

static void prepare(void *trees, struct worker *auditor)
{
    g_ptr_array_set_size(trees, 0);
    worker_ensure(auditor, "/fetch", S_IFDIR);
    plant(trees, auditor);
}

static void verify(void *state, struct worker *auditor, bool after_power_cut)
{
    const GPtrArray *trees = state;
    for (guint i = 0; i < trees->len && !after_power_cut; i++)
        check(trees->pdata[i], auditor);
}

const struct activity activity_fetches = {
    .name = "fetches",
    .summary = "a read by path must heed every change of its names, rights and content",
    .free_item = tree_free,
    .prepare = prepare,
    .step = step,
    .verify = verify,
};
