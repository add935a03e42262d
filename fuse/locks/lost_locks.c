#include "fuse/locks/lost_locks.h"

#include <inttypes.h>

#include "base/log.h"
#include "fuse/proc/process.h"

#define KNOWN_MAX 65536

enum standing {
    UNKNOWN,
    TOLD,     /* a process that has had its error */
    RELOCKED, /* one that has the file open for a lock of its own, as have its children */
};

struct lost_locks {
    struct mount *mount;    /* not a view */
    uint64_t losses;        /* that the tables are about */
    bool all_dropped;       /* no program believes in a lost lock any more */
    GHashTable *standings;  /* by process id */
    GHashTable *bystanders; /* the set of threads that were found not to be concerned */
};

struct lost_locks *lost_locks_create(struct mount *mount)
{
    struct lost_locks *lost = g_new(struct lost_locks, 1);
    *lost = (struct lost_locks){mount, 0, true, g_hash_table_new(NULL, NULL),
                                g_hash_table_new(NULL, NULL)};
    return lost;
}

void lost_locks_destroy(struct lost_locks *lost)
{
    g_hash_table_destroy(lost->standings);
    g_hash_table_destroy(lost->bystanders);
    g_free(lost);
}

static void catch_up(struct lost_locks *lost)
{
    uint64_t losses = client_losses(lost->mount->client);
    if (losses != lost->losses || g_hash_table_size(lost->standings) > KNOWN_MAX)
        g_hash_table_remove_all(lost->standings);
    if (losses != lost->losses || g_hash_table_size(lost->bystanders) > KNOWN_MAX)
        g_hash_table_remove_all(lost->bystanders);
    lost->all_dropped &= losses == lost->losses;
    lost->losses = losses;
}

/* The files with a lost lock that some program still believes in; or NULL if there are none. */
static GArray *lost_files(struct lost_locks *lost)
{
    catch_up(lost);
    g_autoptr(GArray) inos = lost->all_dropped ? NULL : client_lost_locks(lost->mount->client);
    lost->all_dropped = !inos || !inos->len;
    return lost->all_dropped ? NULL : g_steal_pointer(&inos);
}

static bool contains(const GArray *inos, uint64_t ino)
{
    for (guint i = 0; i < inos->len; i++)
        if (g_array_index(inos, uint64_t, i) == ino)
            return true;
    return false;
}

/* ---- Processes. Nothing that is read of them can wait for us. ---- */

static enum standing standing_of(const struct lost_locks *lost, pid_t process)
{
    return GPOINTER_TO_INT(g_hash_table_lookup(lost->standings, GINT_TO_POINTER(process)));
}

static void set_standing(struct lost_locks *lost, pid_t process, enum standing standing)
{
    if (standing > standing_of(lost, process))
        g_hash_table_insert(lost->standings, GINT_TO_POINTER(process), GINT_TO_POINTER(standing));
}

/* The thread's process or its nearest ancestor that holds a lost lock; or -1 for none. One that
 * cannot be looked into may hold one, and is 0 if it cannot even be named. */
static pid_t find_holder(struct lost_locks *lost, pid_t thread, const GArray *inos)
{
    if (g_hash_table_contains(lost->bystanders, GINT_TO_POINTER(thread)))
        return -1;
    g_autoptr(GArray) lineage = process_lineage(thread);
    pid_t holder = lineage->len ? -1 : 0;
    for (guint i = 0; i < lineage->len; i++) {
        pid_t process = g_array_index(lineage, pid_t, i);
        if (standing_of(lost, process) == RELOCKED) {
            holder = -1;
            break;
        }
        if (holder < 0 && process_has_open(process, lost->mount->device, inos, i == 0))
            holder = process;
    }
    if (holder < 0)
        g_hash_table_add(lost->bystanders, GINT_TO_POINTER(thread));
    return holder;
}

void lost_locks_note_error(struct lost_locks *lost, pid_t thread)
{
    g_autoptr(GArray) inos = lost_files(lost);
    if (inos)
        set_standing(lost, process_of(thread), TOLD);
}

void lost_locks_note_grant(struct lost_locks *lost, pid_t thread, uint64_t ino)
{
    g_autoptr(GArray) inos = lost_files(lost);
    if (inos && inos->len == 1 && contains(inos, ino) && thread)
        set_standing(lost, process_of(thread), RELOCKED);
}

bool lost_locks_has_told(struct lost_locks *lost, pid_t thread)
{
    catch_up(lost);
    return standing_of(lost, process_of(thread)) != UNKNOWN;
}

/* ---- Mappings ---- */

/* The processes that opened a file whose lock is lost. */
struct lockers {
    GArray *processes;     /* of pid_t */
    GHashTable *ancestors; /* from which one may have inherited a mapping */
    bool are_known;        /* all still run, and can be seen */
};

static struct lockers find_lockers(const GList *handles, const GArray *inos)
{
    struct lockers lockers = {g_array_new(FALSE, FALSE, sizeof(pid_t)),
                              g_hash_table_new(NULL, NULL), inos != NULL};
    for (; handles && lockers.are_known; handles = handles->next) {
        const struct handle *handle = handles->data;
        if (!contains(inos, handle->ino))
            continue;
        g_autoptr(GArray) lineage = process_lineage(handle->opener);
        lockers.are_known = lineage->len > 0;
        g_array_append_vals(lockers.processes, lineage->data, MIN(lineage->len, 1));
        for (guint i = 0; i < lineage->len; i++)
            g_hash_table_add(lockers.ancestors, GINT_TO_POINTER(g_array_index(lineage, pid_t, i)));
    }
    return lockers;
}

/* Could a holder have mapped the file through this handle? Its table of mappings would say, but
 * reading that can wait for a page that waits for us, and misses one that munmap is writing. */
static bool may_be_a_holders(struct lost_locks *lost, const struct handle *handle,
                             const struct lockers *lockers, const GArray *inos)
{
    g_autoptr(GArray) lineage = process_lineage(handle->opener);
    if (!lockers->are_known || !lineage->len || find_holder(lost, handle->opener, inos) >= 0 ||
        g_hash_table_contains(lockers->ancestors,
                              GINT_TO_POINTER(g_array_index(lineage, pid_t, 0))))
        return true;
    g_autoptr(GArray) file = g_array_new(FALSE, FALSE, sizeof handle->ino);
    g_array_append_val(file, handle->ino);
    for (guint i = 0; i < lockers->processes->len; i++) {
        pid_t locker = g_array_index(lockers->processes, pid_t, i);
        for (guint j = 0; j < lineage->len; j++)
            if (g_array_index(lineage, pid_t, j) == locker)
                return true;
        if (process_has_open(locker, lost->mount->device, file,
                             true)) /* it was sent a descriptor */
            return true;
    }
    return false;
}

/* Now, since a holder may have closed the locked file, or ended, before its pages are written. */
void lost_locks_note_loss(void *mount)
{
    struct lost_locks *lost = ((struct mount *)mount)->lost_locks;
    g_autoptr(GArray) inos = lost_files(lost);
    g_autoptr(GList) handles = g_hash_table_get_keys(lost->mount->handles);
    g_autoptr(GHashTable) fenced = g_hash_table_new(hash_number, g_int64_equal);
    struct lockers lockers = find_lockers(handles, inos);
    for (GList *link = handles; link; link = link->next) {
        struct handle *handle = link->data;
        if (handle->mappable && may_be_a_holders(lost, handle, &lockers, inos))
            g_hash_table_add(fenced, &handle->ino);
    }
    for (GList *link = handles; link; link = link->next) {
        struct handle *handle = link->data;
        handle->fenced |= handle->mappable && g_hash_table_contains(fenced, &handle->ino);
    }
    g_array_unref(lockers.processes);
    g_hash_table_unref(lockers.ancestors);
}

/* The kernel keeps the error for msync, fsync and close, but only while it keeps the inode. */
static int refuse_write_back(const struct mount *mount, struct handle *handle)
{
    if (!handle->refused)
        log_warning(mount->env,
                    "stores into a mapping of inode %" PRIu64
                    " are dropped, since the holder of a lost lock may have made them",
                    handle->ino);
    handle->refused = true;
    client_file_note_dropped(handle->file);
    return -EIO;
}

/* ---- Requests ---- */

int lost_locks_screen(struct lost_locks *lost, const struct mount *mount,
                      const struct fuse_in_header *header)
{
    if (!client_losses(lost->mount->client))
        return 0;
    struct handle *handle = request_handle(header);
    bool is_old =
        g_hash_table_contains(mount->handles, handle) && client_file_predates_loss(handle->file);
    bool writes_back = request_writes_back(header);
    if (writes_back && is_old && handle->fenced)
        return refuse_write_back(mount, handle);

    g_autoptr(GArray) inos = writes_back ? NULL : lost_files(lost);
    pid_t holder = inos ? find_holder(lost, (pid_t)header->pid, inos) : -1;
    if (holder >= 0 && (is_old || standing_of(lost, holder) == UNKNOWN)) {
        set_standing(lost, holder, TOLD);
        return -EIO;
    }
    if (is_old)
        client_file_resume(handle->file);
    return 0;
}
