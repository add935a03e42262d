#include "fuse/locks/lost_locks.h"

#define ANCESTORS_MAX 64
#define KNOWN_MAX 65536

enum standing {
    UNKNOWN,
    TOLD,     /* a process that has had its error */
    RELOCKED, /* one that has the file open for a lock of its own, as have its children */
};

struct lost_locks {
    struct client *client;
    uint64_t losses;        /* that the tables are about */
    bool all_dropped;       /* no program believes in a lost lock any more */
    GHashTable *standings;  /* by process id */
    GHashTable *bystanders; /* the set of threads that were found not to be concerned */
};

struct lost_locks *lost_locks_create(struct client *client)
{
    struct lost_locks *lost = g_new(struct lost_locks, 1);
    *lost = (struct lost_locks){client, 0, true, g_hash_table_new(NULL, NULL),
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
    uint64_t losses = client_losses(lost->client);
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
    g_autoptr(GArray) inos = lost->all_dropped ? NULL : client_lost_locks(lost->client);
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

/* ---- Processes. Nothing that is read here asks a filesystem, so it cannot wait for us. ---- */

/* The number after the label; or -1 if the file has no such line, and 0 if it cannot be read. */
static int64_t read_number(const char *path, const char *label)
{
    g_autofree char *text = NULL;
    if (!g_file_get_contents(path, &text, NULL, NULL))
        return 0;
    const char *line = strstr(text, label);
    return line ? g_ascii_strtoll(line + strlen(label), NULL, 10) : -1;
}

static pid_t read_status(pid_t thread, const char *label)
{
    g_autofree char *path = g_strdup_printf("/proc/%d/status", thread);
    int64_t number = read_number(path, label);
    return (pid_t)MAX(number, 0);
}

static pid_t process_of(pid_t thread)
{
    return read_status(thread, "\nTgid:");
}

static bool has_open(pid_t process, const GArray *inos, bool if_hidden)
{
    g_autofree char *folder = g_strdup_printf("/proc/%d/fdinfo", process);
    g_autoptr(GDir) descriptors = g_dir_open(folder, 0, NULL);
    for (const char *name; descriptors && (name = g_dir_read_name(descriptors));) {
        g_autofree char *path = g_build_filename(folder, name, NULL);
        int64_t ino = read_number(path, "\nino:"); /* from Linux 5.14 on */
        if (ino < 0)
            return if_hidden;
        if (contains(inos, (uint64_t)ino))
            return true;
    }
    return !descriptors && if_hidden;
}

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
    pid_t process = process_of(thread), holder = process ? -1 : 0;
    for (unsigned depth = 0; process && depth < ANCESTORS_MAX; depth++) {
        if (standing_of(lost, process) == RELOCKED) {
            holder = -1;
            break;
        }
        if (holder < 0 && has_open(process, inos, depth == 0))
            holder = process;
        process = read_status(process, "\nPPid:");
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

/* ---- Requests ---- */

int lost_locks_screen(struct lost_locks *lost, const struct mount *mount,
                      const struct fuse_in_header *header)
{
    if (!client_losses(lost->client))
        return 0;
    struct handle *handle = request_handle(header);
    bool is_old =
        g_hash_table_contains(mount->handles, handle) && client_file_predates_loss(handle->file);
    if (request_writes_back(header)) /* Nobody can tell who stored into the page, or when. */
        return is_old ? -EIO : 0;

    g_autoptr(GArray) inos = lost_files(lost);
    pid_t holder = inos ? find_holder(lost, (pid_t)header->pid, inos) : -1;
    if (holder >= 0 && (is_old || standing_of(lost, holder) == UNKNOWN)) {
        set_standing(lost, holder, TOLD);
        return -EIO;
    }
    if (is_old)
        client_file_resume(handle->file);
    return 0;
}
