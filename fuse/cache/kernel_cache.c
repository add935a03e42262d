/*
 * Dropping a name takes its directory's lock in the kernel, and dropping pages takes theirs. A call
 * that waits for us may hold those, so both run on other threads, and nobody waits for them beyond
 * the timeout that the kernel was given. Dropping attributes takes no such lock.
 */
#include "fuse/cache/kernel_cache.h"

#include <sys/eventfd.h>
#include <sys/uio.h>
#include <unistd.h>

#include "format/ids.h"
#include "fuse/cache/moves.h"

#define THREADS_MAX 16
#define RECALL_SLOTS 1024
#define TICKS_NS MILLISECONDS(25) /* the kernel rounds a timeout up, by two ticks at most */

/* A reply takes effect only when its caller runs again. We allow it this long. */
#define REPLY_LAG_NS MILLISECONDS(50)

/* A name, or an inode's attributes, that the kernel was given. */
struct grant {
    uint64_t key; /* first, as the key of its table: the lease key */
    uint64_t given_ns, until_ns;
    uint64_t lookups; /* of an inode: the entries given meanwhile, and not forgotten */
};

struct generation {
    GHashTable *grants;
    uint64_t until_ns; /* the latest of them */
};

/* Work for another thread. */
struct drop {
    uint64_t ino;
    char *name; /* within the directory `ino`; or NULL, for the pages of the file `ino` */
    bool finished, abandoned;
    struct waitq done;
};

struct kernel_cache {
    struct mount *mount;
    struct host *host;
    struct env *env;
    struct fuse_session *session;
    bool can_expire;
    uint64_t recalls[RECALL_SLOTS], outdatings[RECALL_SLOTS]; /* counted by lease key */
    uint64_t givings[RECALL_SLOTS];  /* of directories' attributes, likewise */
    struct generation recent, older; /* the older is emptied whole, once all in it has run out */
    GHashTable *specials;            /* the struct stat of each FIFO and device, by its st_ino */

    GThreadPool *name_threads, *page_threads; /* apart, so that neither kind holds the other up */
    GAsyncQueue *finished;
    int finished_fd;
    unsigned drops_under_way;
    struct waitq drained;
};

/* ---- What the kernel holds ---- */

static void grant_remove(struct kernel_cache *cache, uint64_t key)
{
    if (!g_hash_table_remove(cache->recent.grants, &key))
        g_hash_table_remove(cache->older.grants, &key);
}

/* Gives NULL if there is none that still runs. */
static struct grant *grant_of(struct kernel_cache *cache, uint64_t key)
{
    struct grant *grant = g_hash_table_lookup(cache->recent.grants, &key);
    if (!grant)
        grant = g_hash_table_lookup(cache->older.grants, &key);
    return grant && grant->until_ns > env_now(cache->env) ? grant : NULL;
}

/* Gives a copy, or all zeros. */
static struct grant grant_find(struct kernel_cache *cache, uint64_t key)
{
    const struct grant *grant = grant_of(cache, key);
    return grant ? *grant : (struct grant){0};
}

static void grant_add(struct kernel_cache *cache, struct grant grant)
{
    if (cache->older.until_ns <= env_now(cache->env)) {
        struct generation emptied = {cache->older.grants, 0};
        g_hash_table_remove_all(emptied.grants);
        cache->older = cache->recent;
        cache->recent = emptied;
    }
    struct grant before = grant_find(cache, grant.key);
    grant.until_ns = MAX(grant.until_ns, before.until_ns);
    grant.lookups = before.lookups;
    g_hash_table_remove(cache->older.grants, &grant.key);
    g_hash_table_add(cache->recent.grants, g_memdup2(&grant, sizeof grant));
    cache->recent.until_ns = MAX(cache->recent.until_ns, grant.until_ns);
}

/* Removes the grant, unless the kernel has been given the thing again since. */
static void grant_end(struct kernel_cache *cache, const struct grant *grant)
{
    if (grant_find(cache, grant->key).given_ns == grant->given_ns)
        grant_remove(cache, grant->key);
}

/* Returns the kernel's timeout, in seconds. */
static double give(struct kernel_cache *cache, uint64_t key, uint64_t until_ns)
{
    uint64_t now_ns = env_now(cache->env);
    if (until_ns <= now_ns + TICKS_NS)
        return 0;
    grant_add(cache, (struct grant){key, now_ns, until_ns});
    return (double)(until_ns - now_ns - TICKS_NS) / (double)SECONDS(1);
}

double kernel_cache_give_attr(struct kernel_cache *cache, const struct client_attr *attr)
{
    mode_t mode = attr->stat.st_mode;
    if (S_ISFIFO(mode) || S_ISCHR(mode) || S_ISBLK(mode)) {
        struct stat *copy = g_memdup2(&attr->stat, sizeof *copy);
        g_hash_table_replace(cache->specials, &copy->st_ino, copy);
    }
    uint64_t key = lease_key_inode(attr->stat.st_ino);
    cache->givings[key % RECALL_SLOTS] += S_ISDIR(mode) && attr->valid_until_ns;
    return give(cache, key, attr->valid_until_ns);
}

uint64_t kernel_cache_uncached_spell(struct kernel_cache *cache, uint64_t directory)
{
    uint64_t key = lease_key_inode(directory);
    return grant_of(cache, key) ? 0 : cache->givings[key % RECALL_SLOTS] + 1;
}

bool kernel_cache_last_of_special(struct kernel_cache *cache, uint64_t ino, struct stat *out)
{
    const struct stat *last = g_hash_table_lookup(cache->specials, &ino);
    if (last)
        *out = *last;
    return last != NULL;
}

struct fuse_entry_param kernel_cache_give_entry(struct kernel_cache *cache, uint64_t directory,
                                                struct span name, const struct client_entry *entry)
{
    const struct stat *stat = &entry->attr.stat;
    struct fuse_entry_param reply = {.ino = stat->st_ino, .attr = *stat};
    reply.attr_timeout = kernel_cache_give_attr(cache, &entry->attr);
    reply.entry_timeout = give(cache, lease_key_name(directory, name), entry->valid_until_ns);
    struct grant *grant = grant_of(cache, lease_key_inode(stat->st_ino));
    if (grant)
        grant->lookups++;
    moves_give(cache->mount->moves, directory, name, entry);
    return reply;
}

/* When a name leads to a new inode, the kernel forgets that once and looks it up again. */
void kernel_cache_forget(struct kernel_cache *cache, uint64_t ino, uint64_t lookups)
{
    moves_forget(cache->mount->moves, ino, lookups);
    struct grant *grant = grant_of(cache, lease_key_inode(ino));
    if (grant && grant->lookups > lookups) {
        grant->lookups -= lookups;
        return;
    }
    grant_remove(cache, lease_key_inode(ino));
    g_hash_table_remove(cache->specials, &ino);
}

void kernel_cache_removed(struct kernel_cache *cache, uint64_t directory, struct span name)
{
    grant_remove(cache, lease_key_name(directory, name));
    moves_removed(cache->mount->moves, directory, name);
}

/* ---- The threads ---- */

/* libfuse's own calls for these differ between its versions, and complain after an unmount. */
static int notify(struct kernel_cache *cache, int code, struct span body, struct span name)
{
    struct fuse_out_header header = {.len = sizeof header + body.size + name.size, .error = code};
    struct iovec parts[] = {
        {&header, sizeof header}, {(void *)body.data, body.size}, {(void *)name.data, name.size}};
    return writev(fuse_session_fd(cache->session), parts, 3) < 0 ? -errno : 0;
}

void kernel_cache_allow_expiry(struct kernel_cache *cache)
{
    cache->can_expire = true;
}

/* Where the cluster's root is not the mount's, it gets a number that the kernel does not know. */
static uint64_t node_id(const struct kernel_cache *cache, uint64_t ino)
{
    return ino == cache->mount->root ? FUSE_ROOT_ID : ino == FUSE_ROOT_ID ? 0 : ino;
}

/* Gives -ENOENT if the kernel has no such inode. */
static int notify_inode(struct kernel_cache *cache, uint64_t ino, bool pages_too)
{
    struct fuse_notify_inval_inode_out body = {.ino = node_id(cache, ino),
                                               .off = pages_too ? 0 : -1};
    return notify(cache, FUSE_NOTIFY_INVAL_INODE, span_of(&body, sizeof body), span_of(NULL, 0));
}

static void drop_run(void *argument, void *context)
{
    struct drop *drop = argument;
    struct kernel_cache *cache = context;
    if (drop->name) {
        struct fuse_notify_inval_entry_out body = {node_id(cache, drop->ino), strlen(drop->name),
                                                   FUSE_EXPIRE_ONLY};
        notify(cache, FUSE_NOTIFY_INVAL_ENTRY, span_of(&body, sizeof body),
               span_of(drop->name, body.namelen + 1));
    } else {
        notify_inode(cache, drop->ino, true);
    }
    g_async_queue_push(cache->finished, drop);
    eventfd_write(cache->finished_fd, 1);
}

static void drop_free(struct drop *drop)
{
    g_free(drop->name);
    g_free(drop);
}

static void collect_drops(void *context)
{
    struct kernel_cache *cache = context;
    eventfd_t count;
    eventfd_read(cache->finished_fd, &count);
    for (struct drop *drop; (drop = g_async_queue_try_pop(cache->finished));) {
        cache->drops_under_way--;
        drop->finished = true;
        waitq_wake_all(&drop->done);
        if (drop->abandoned)
            drop_free(drop);
    }
    if (cache->drops_under_way == 0)
        waitq_wake_all(&cache->drained);
}

/* Starts the drop, and waits for it until the deadline, if any. Returns whether it has finished. */
static bool drop_until(struct kernel_cache *cache, struct drop what, uint64_t deadline_ns)
{
    struct drop *drop = g_memdup2(&what, sizeof what);
    cache->drops_under_way++;
    g_thread_pool_push(drop->name ? cache->name_threads : cache->page_threads, drop, NULL);
    if (deadline_ns)
        waitq_wait(cache->env, &drop->done, deadline_ns);
    if (!drop->finished) {
        drop->abandoned = true;
        return false;
    }
    drop_free(drop);
    return true;
}

static bool expire_name(struct kernel_cache *cache, uint64_t directory, struct span name,
                        uint64_t deadline_ns)
{
    char *text = g_strndup((const char *)name.data, name.size);
    return drop_until(cache, (struct drop){directory, text}, deadline_ns);
}

/* ---- Recalls ---- */

/*
 * A name is only expired. Removing it would unmount what is mounted on or below it, and break
 * getcwd() and /proc/PID/exe, although a recall need not mean a change.
 */
void kernel_cache_drop_name(void *mount, uint64_t directory, struct span name, uint64_t until_ns)
{
    struct kernel_cache *cache = ((struct mount *)mount)->cache;
    struct grant grant = grant_find(cache, lease_key_name(directory, name));
    if (!grant.until_ns)
        return;
    bool shielded = fiber_shield(true);
    until_ns = MIN(until_ns, grant.until_ns);
    uint64_t arrived_ns =
        cache->can_expire ? MIN(until_ns, grant.given_ns + REPLY_LAG_NS) : until_ns;
    if (env_now(cache->env) < arrived_ns)
        waitq_wait(cache->env, NULL, arrived_ns);
    if (cache->can_expire && expire_name(cache, directory, name, until_ns))
        grant_end(cache, &grant);
    fiber_shield(shielded);
}

/* If the kernel lacks an inode that it was just given, it is about to either make or forget it. */
static void drop_granted_attr(struct kernel_cache *cache, uint64_t ino, uint64_t until_ns)
{
    uint64_t key = lease_key_inode(ino);
    for (struct grant grant; (grant = grant_find(cache, key)).until_ns;) {
        if (notify_inode(cache, ino, false) != -ENOENT ||
            env_now(cache->env) >= MIN(until_ns, grant.given_ns + REPLY_LAG_NS) ||
            fiber_sleep(cache->env, MILLISECONDS(1)) != 0)
            grant_remove(cache, key);
    }
}

void kernel_cache_drop_inode(void *mount, uint64_t ino, bool pages_too, uint64_t until_ns)
{
    struct kernel_cache *cache = ((struct mount *)mount)->cache;
    bool shielded = fiber_shield(true);
    cache->outdatings[lease_key_inode(ino) % RECALL_SLOTS] += pages_too;
    drop_granted_attr(cache, ino, until_ns);
    /* Also without a grant, since the kernel keeps ACLs with no timeout. */
    if (notify_inode(cache, ino, false) == 0 && pages_too)
        drop_until(cache, (struct drop){.ino = ino}, until_ns);
    fiber_shield(shielded);
}

void kernel_cache_note_recall(void *mount, uint64_t key)
{
    struct kernel_cache *cache = ((struct mount *)mount)->cache;
    cache->recalls[key % RECALL_SLOTS]++;
    moves_recalled(cache->mount->moves, key);
}

uint64_t kernel_cache_recalls_of(const struct kernel_cache *cache, uint64_t ino)
{
    return cache->recalls[lease_key_inode(ino) % RECALL_SLOTS];
}

uint64_t kernel_cache_outdatings_of(const struct kernel_cache *cache, uint64_t ino)
{
    return cache->outdatings[lease_key_inode(ino) % RECALL_SLOTS];
}

int kernel_cache_drop_pages(struct kernel_cache *cache, uint64_t ino, uint64_t deadline_ns)
{
    if (drop_until(cache, (struct drop){.ino = ino}, deadline_ns))
        return 0;
    if (env_stopping(cache->env))
        return -ECANCELED;
    return env_now(cache->env) < deadline_ns ? -EINTR : -ETIMEDOUT;
}

bool kernel_cache_drop_attr(struct kernel_cache *cache, uint64_t ino)
{
    return notify_inode(cache, ino, false) == 0;
}

/* The kernel moves a name with its timeout, which the lease on the new name may not cover. */
static void move_grant(struct kernel_cache *cache, struct grant grant, const struct kernel_name *to)
{
    if (!grant.until_ns)
        return;
    grant.key = lease_key_name(to->directory, to->name);
    grant_add(cache, grant);
    if (to->leased_until_ns >= grant.until_ns)
        return;
    if (cache->can_expire)
        expire_name(cache, to->directory, to->name, 0);
    else
        waitq_wait(cache->env, NULL, grant.until_ns);
}

void kernel_cache_renamed(struct kernel_cache *cache, const struct kernel_name *from,
                          const struct kernel_name *to, bool exchanged)
{
    struct grant moved = grant_find(cache, lease_key_name(from->directory, from->name));
    struct grant replaced = grant_find(cache, lease_key_name(to->directory, to->name));
    grant_remove(cache, lease_key_name(from->directory, from->name));
    grant_remove(cache, lease_key_name(to->directory, to->name));
    moves_renamed(cache->mount->moves, from->directory, from->name, to->directory, to->name,
                  exchanged);
    move_grant(cache, moved, to);
    if (exchanged)
        move_grant(cache, replaced, from);
}

/* ---- Life cycle ---- */

struct kernel_cache *kernel_cache_create(struct host *host, struct fuse_session *session,
                                         struct mount *mount)
{
    struct kernel_cache *cache = g_new0(struct kernel_cache, 1);
    cache->mount = mount;
    cache->host = host;
    cache->env = host_env(host);
    cache->session = session;
    cache->recent.grants = g_hash_table_new_full(hash_number, g_int64_equal, g_free, NULL);
    cache->older.grants = g_hash_table_new_full(hash_number, g_int64_equal, g_free, NULL);
    cache->specials = g_hash_table_new_full(hash_number, g_int64_equal, NULL, g_free);
    cache->name_threads = g_thread_pool_new(drop_run, cache, THREADS_MAX, FALSE, NULL);
    cache->page_threads = g_thread_pool_new(drop_run, cache, THREADS_MAX, FALSE, NULL);
    cache->finished = g_async_queue_new();
    cache->finished_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    if (cache->finished_fd < 0)
        g_error("cannot make an eventfd: %s", g_strerror(errno));
    host_watch(host, cache->finished_fd, collect_drops, cache);
    return cache;
}

void kernel_cache_destroy(struct kernel_cache *cache)
{
    g_thread_pool_free(cache->name_threads, FALSE, TRUE);
    g_thread_pool_free(cache->page_threads, FALSE, TRUE);
    collect_drops(cache);
    host_unwatch(cache->host, cache->finished_fd);
    close(cache->finished_fd);
    g_async_queue_unref(cache->finished);
    g_hash_table_destroy(cache->recent.grants);
    g_hash_table_destroy(cache->older.grants);
    g_hash_table_destroy(cache->specials);
    g_free(cache);
}

void kernel_cache_drain(struct kernel_cache *cache)
{
    while (cache->drops_under_way > 0 && waitq_wait(cache->env, &cache->drained, NEVER) == 0)
        ;
}
