#include "fuse/locks/locks.h"

#include "fuse/cache/mappings.h"
#include "fuse/locks/lost_locks.h"

#define BULK_OPENS 32 /* within the window */
#define BULK_WINDOW_NS MILLISECONDS(100)
#define WARY_NS SECONDS(60)

/* An owner that has asked for a lock through a handle, and so may hold one. */
struct holder {
    struct handle *handle;
    uint64_t owner;
    bool is_flock;
};

struct locked_file {
    uint64_t ino; /* first, as the key of its table */
    GArray *holders;
    unsigned releases; /* under way */
    struct waitq released;
};

struct locks {
    GHashTable *files;
    uint64_t wary_until_ns; /* since a byte range was locked */
    uint64_t window_end_ns, window_opens;
};

static void file_free(void *argument)
{
    struct locked_file *file = argument;
    g_array_unref(file->holders);
    g_free(file);
}

struct locks *locks_create(void)
{
    struct locks *locks = g_new0(struct locks, 1);
    locks->files = g_hash_table_new_full(hash_number, g_int64_equal, file_free, NULL);
    return locks;
}

void locks_destroy(struct locks *locks)
{
    g_hash_table_destroy(locks->files);
    g_free(locks);
}

/* ---- Holders ---- */

static struct locked_file *file_find(struct locks *locks, uint64_t ino)
{
    return g_hash_table_lookup(locks->files, &ino);
}

static void file_remove_if_unused(struct locks *locks, struct locked_file *file)
{
    if (file->holders->len == 0 && file->releases == 0)
        g_hash_table_remove(locks->files, file);
}

bool locks_in_use(struct locks *locks, uint64_t ino)
{
    return file_find(locks, ino) != NULL;
}

bool locks_spare_close(struct mount *mount, uint64_t ino)
{
    struct locks *locks = mount->locks;
    uint64_t now_ns = env_now(mount->env);
    if (now_ns >= locks->window_end_ns) {
        locks->window_end_ns = now_ns + BULK_WINDOW_NS;
        locks->window_opens = 0;
    }
    return ++locks->window_opens > BULK_OPENS && now_ns >= locks->wary_until_ns &&
           !locks_in_use(locks, ino);
}

static void holder_add(struct locks *locks, struct holder holder)
{
    struct locked_file *file = file_find(locks, holder.handle->ino);
    if (!file) {
        file = g_new0(struct locked_file, 1);
        file->ino = holder.handle->ino;
        file->holders = g_array_new(FALSE, FALSE, sizeof(struct holder));
        g_hash_table_add(locks->files, file);
    }
    for (unsigned i = 0; i < file->holders->len; i++) {
        const struct holder *known = &g_array_index(file->holders, struct holder, i);
        if (known->handle == holder.handle && known->owner == holder.owner &&
            known->is_flock == holder.is_flock)
            return;
    }
    g_array_append_val(file->holders, holder);
}

/* Nobody will ask for this again, so no signal may stop it. */
static int unlock_all(struct holder holder)
{
    struct client_lock all = {holder.owner, holder.is_flock, F_UNLCK, 0, INT64_MAX};
    bool shielded = fiber_shield(true);
    int result = client_setlock(holder.handle->file, &all, false);
    fiber_shield(shielded);
    return result;
}

int locks_on_close(struct mount *mount, struct handle *handle, uint64_t owner)
{
    struct locked_file *file = file_find(mount->locks, handle->ino);
    if (!file)
        return 0;
    unsigned before = file->holders->len;
    for (unsigned i = before; i-- > 0;) {
        const struct holder *holder = &g_array_index(file->holders, struct holder, i);
        if (holder->owner == owner && !holder->is_flock)
            g_array_remove_index_fast(file->holders, i);
    }
    bool held = file->holders->len < before;
    file_remove_if_unused(mount->locks, file);
    return held ? unlock_all((struct holder){handle, owner}) : 0;
}

static bool holder_take(struct locked_file *file, const struct handle *handle, struct holder *out)
{
    for (unsigned i = 0; i < file->holders->len; i++) {
        *out = g_array_index(file->holders, struct holder, i);
        if (out->handle == handle) {
            g_array_remove_index_fast(file->holders, i);
            return true;
        }
    }
    return false;
}

void locks_on_release(struct mount *mount, struct handle *handle)
{
    struct locked_file *file = file_find(mount->locks, handle->ino);
    if (!file)
        return;
    file->releases++;
    for (struct holder holder; holder_take(file, handle, &holder);)
        unlock_all(holder);
    file->releases--;
    waitq_wake_all(&file->released);
    file_remove_if_unused(mount->locks, file);
}

/* close() does not wait for its release, yet the very next call must find those locks gone. */
static int await_releases(struct mount *mount, uint64_t ino)
{
    int result = 0;
    struct locked_file *file;
    while (result == 0 && (file = file_find(mount->locks, ino)) && file->releases > 0)
        result = waitq_wait(mount->env, &file->released, NEVER);
    return result;
}

int locks_get(struct mount *mount, struct handle *handle, struct client_lock *lock)
{
    return await_releases(mount, handle->ino) ?: client_getlock(handle->file, lock);
}

/* The holder is noted before, since a call that fails may have taken effect; and after, since
 * another thread of the owner may have closed a descriptor meanwhile. */
int locks_set_for_kernel(fuse_req_t request, struct handle *handle, const struct client_lock *lock,
                         bool wait)
{
    struct mount *mount = mount_of(request);
    pid_t thread = fuse_req_ctx(request)->pid;
    struct lost_locks *lost = mount->lost_locks;
    if (lock->type == F_UNLCK) { /* A program that knows of its loss may let go in peace. */
        int error = mappings_setlock(mount->mappings, thread, handle, lock, false);
        return error == -EIO && lost_locks_has_told(lost, thread) ? 0 : error;
    }
    int result = await_releases(mount, handle->ino);
    if (result < 0)
        return result;
    if (!lock->is_flock)
        mount->locks->wary_until_ns = env_after(mount->env, WARY_NS);
    struct holder holder = {handle, lock->owner, lock->is_flock};
    holder_add(mount->locks, holder);
    result = mappings_setlock(mount->mappings, thread, handle, lock, wait);
    holder_add(mount->locks, holder);
    if (result == 0)
        lost_locks_note_grant(lost, thread, handle->ino);
    return result;
}
