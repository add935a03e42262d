/*
 * creates.c: one round for a create in a directory that others are changing too. The kernel may
 * keep none of its attributes, so open(O_CREAT) sends four requests:
 *
 *   GETATTR, to search the directory  } answered from the lease on its rights, once the thread's
 *   GETATTR, to write it              } stack has shown that the times will not reach a stat(2)
 *   LOOKUP of the name                answered with ENOENT
 *   CREATE                            which finds out whether that was true
 *
 * ENOENT is harmless only if CREATE is sure to follow. That is so if these very requests came in
 * this order, and the rights allow the write. The second is sent only for O_CREAT, on a writable
 * mount, and after the security modules that go by paths have agreed (may_o_create in fs/namei.c).
 * For the other modules, see judges.c.
 */
#include <unistd.h>

#include "fuse/cache/kernel_cache.h"
#include "fuse/intent/intent.h"
#include "fuse/proc/process.h"
#include "fuse/rights/rights.h"
#include "fuse/views/views.h"

#define STEP_KEPT_NS SECONDS(5)
#define DOUBT_KEPT_NS SECONDS(3600)

enum progress { NOWHERE, MAY_SEARCH, MAY_CREATE, LOOKS_UP, PRESUMED };

struct creator {
    enum progress progress;
    uint64_t directory;
    uint64_t uncached; /* its kernel_cache_uncached_spell() */
    uint64_t seen_ns;
    bool wary;
};

struct creates {
    bool sees_stacks;
    bool may_presume;
    uint32_t cleared_program;
    GHashTable *creators; /* by thread */
    uint64_t swept_ns;
};

struct creates *creates_new(void)
{
    struct creates *creates = g_new0(struct creates, 1);
    g_autofree char *stack = process_read(getpid(), "stack");
    creates->sees_stacks = stack && process_ids_are_ours();
    creates->may_presume = !judges_have_labels();
    creates->creators = g_hash_table_new_full(NULL, NULL, NULL, g_free);
    return creates;
}

void creates_destroy(struct creates *creates)
{
    g_hash_table_destroy(creates->creators);
    g_free(creates);
}

/* ---- Threads ---- */

static gboolean is_forgotten(void *thread, void *value, void *now_ns)
{
    const struct creator *creator = value;
    bool doubt = creator->wary || creator->progress == PRESUMED;
    return *(uint64_t *)now_ns - creator->seen_ns > (doubt ? DOUBT_KEPT_NS : STEP_KEPT_NS);
}

/* Valid until the next wait. */
static struct creator *creator_claim(struct mount *mount, pid_t thread)
{
    struct creates *creates = mount->creates;
    uint64_t now_ns = env_now(mount->env);
    if (now_ns - creates->swept_ns > STEP_KEPT_NS) {
        creates->swept_ns = now_ns;
        g_hash_table_foreach_remove(creates->creators, is_forgotten, &now_ns);
    }
    struct creator *creator = g_hash_table_lookup(creates->creators, GINT_TO_POINTER(thread));
    if (!creator) {
        creator = g_new0(struct creator, 1);
        g_hash_table_insert(creates->creators, GINT_TO_POINTER(thread), creator);
    }
    creator->seen_ns = now_ns;
    return creator;
}

static struct creator *creator_find(fuse_req_t request)
{
    return g_hash_table_lookup(mount_of(request)->creates->creators,
                               GINT_TO_POINTER(fuse_req_ctx(request)->pid));
}

/* Gives how far the thread had come, and makes it begin again. */
static struct creator take_progress(fuse_req_t request)
{
    struct creator *creator = creator_find(request);
    struct creator before = creator ? *creator : (struct creator){NOWHERE};
    if (creator)
        creator->progress = NOWHERE;
    return before;
}

/* While the kernel has no attributes, each lookup is preceded by a check that we see. So an
 * unbroken spell of that proves that two requests in a row are of one system call. */
static bool goes_on(struct mount *mount, const struct creator *before, enum progress progress,
                    uint64_t directory)
{
    return before->progress == progress && before->directory == directory && before->uncached &&
           before->uncached == kernel_cache_uncached_spell(mount->cache, directory);
}

/* ---- Requests ---- */

static bool may_write(fuse_req_t request, const struct stat *directory)
{
    struct mount *mount = mount_of(request);
    if (squash_is_on(mount)) /* then the daemon has a say too */
        return false;
    if (fuse_req_ctx(request)->uid == directory->st_uid)
        return (directory->st_mode & (S_IWUSR | S_IXUSR)) == (S_IWUSR | S_IXUSR);
    g_auto(caller) it = {0};
    caller_identify(request, &it);
    struct client_entry now;
    return it.is_known &&
           client_access(mount->client, &it.who, directory->st_ino, W_OK | X_OK) == 0 &&
           client_glance(mount->client, directory->st_ino, span_of(NULL, 0), &now) &&
           now.attr.stat.st_mode == directory->st_mode &&
           now.attr.stat.st_uid == directory->st_uid && now.attr.stat.st_gid == directory->st_gid;
}

bool creates_answer_check(fuse_req_t request, uint64_t ino, struct client_attr *out)
{
    struct mount *mount = mount_of(request);
    pid_t thread = fuse_req_ctx(request)->pid;
    struct creator before = take_progress(request);
    struct client_entry entry;
    if (!thread || !mount->creates->sees_stacks ||
        !client_glance(mount->client, ino, span_of(NULL, 0), &entry))
        return false;
    enum call_stage stage = call_stage_of(thread);
    if (stage == CALL_UNKNOWN || stage == CALL_LOOKS_TO_OPEN)
        return false;

    *out = entry.attr;
    bool may_create = stage == CALL_CHECKS_OPEN && goes_on(mount, &before, MAY_SEARCH, ino) &&
                      may_write(request, &out->stat);
    if (may_create || stage == CALL_CHECKS_WALK) {
        struct creator *creator = creator_claim(mount, thread);
        creator->progress = may_create ? MAY_CREATE : MAY_SEARCH;
        creator->directory = ino;
        creator->uncached =
            may_create ? before.uncached : kernel_cache_uncached_spell(mount->cache, ino);
    }
    return true;
}

bool creates_presume_absent(fuse_req_t request, uint64_t directory, const char *name)
{
    struct mount *mount = mount_of(request);
    pid_t thread = fuse_req_ctx(request)->pid;
    struct creator before = take_progress(request);
    if (!mount->creates->may_presume || !goes_on(mount, &before, MAY_CREATE, directory))
        return false;
    /* The kernel may have judged by newer rights than our answer had, from another request. */
    struct client_entry now;
    bool presumes =
        !before.wary && !views_may_have_name(mount, name) &&
        client_knowledge(mount->client, directory, span_of_text(name)) != NAME_IS_CACHED &&
        !judges_have_programs(&mount->creates->cleared_program) &&
        call_stage_of(thread) == CALL_LOOKS_TO_OPEN &&
        client_glance(mount->client, directory, span_of(NULL, 0), &now) &&
        may_write(request, &now.attr.stat);
    creator_claim(mount, thread)->progress = presumes ? PRESUMED : LOOKS_UP;
    return presumes;
}

void creates_note_absent(fuse_req_t request)
{
    struct creator *creator = creator_find(request);
    if (creator && creator->progress == LOOKS_UP)
        creator->wary = false;
}

bool creates_was_presumed(fuse_req_t request)
{
    return take_progress(request).progress == PRESUMED;
}

void creates_beware(struct mount *mount, pid_t thread)
{
    if (mount->creates->sees_stacks)
        creator_claim(mount, thread)->wary = true;
}
