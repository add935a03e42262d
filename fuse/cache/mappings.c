#include "fuse/cache/mappings.h"

#include <unistd.h>

#include "fuse/cache/kernel_cache.h"
#include "fuse/proc/process.h"
#include "rpc/router.h"

#define TWINS_SHARE 8                 /* of the client's cache */
#define UNMAPPED_TWIN_BYTES (1 * MIB) /* of a file that may yet be mapped */
#define WRITE_BACKS_MAX 4

struct twin {
    uint64_t index; /* first, as the key of its table */
    uint64_t read;  /* the file's count of reads when the kernel last got it */
    uint64_t epoch; /* in which it is what the file has; 0 for a page that reaches past its end */
    uint8_t bytes[];
};

struct file {
    uint64_t ino; /* first, as the key of its table */
    unsigned users;
    bool locked, mapped;
    GHashTable *twins; /* or NULL until a part is locked */
    uint64_t reads, write_backs, outdatings;
    uint64_t epoch_at_lock; /* the last */
};

struct mappings {
    struct host *host;
    struct mount *mount;
    GHashTable *files;
    size_t page_bytes;
    uint64_t twin_bytes;
};

static struct file *file_of(const struct mappings *mappings, uint64_t ino)
{
    return g_hash_table_lookup(mappings->files, &ino);
}

/* ---- Twins ---- */

static struct twin *twin_at(const struct mappings *mappings, const struct file *file,
                            uint64_t offset)
{
    uint64_t index = offset / mappings->page_bytes;
    return file && file->twins ? g_hash_table_lookup(file->twins, &index) : NULL;
}

static uint64_t epoch_of(const struct mappings *mappings, const struct file *file)
{
    return 1 + file->outdatings + kernel_cache_outdatings_of(mappings->mount->cache, file->ino);
}

static gboolean is_from_before(void *twin, void *value, void *read)
{
    return ((const struct twin *)twin)->read <= *(const uint64_t *)read;
}

static void drop_twins(struct mappings *mappings, struct file *file, uint64_t up_to_read)
{
    if (file && file->twins)
        mappings->twin_bytes -=
            mappings->page_bytes *
            g_hash_table_foreach_remove(file->twins, is_from_before, &up_to_read);
}

static void forget_pages(struct mappings *mappings, uint64_t ino)
{
    mappings_outdate_pages(mappings, ino); /* for reads that are under way */
    drop_twins(mappings, file_of(mappings, ino), UINT64_MAX);
}

void mappings_outdate_pages(struct mappings *mappings, uint64_t ino)
{
    struct file *file = file_of(mappings, ino);
    if (file)
        file->outdatings++;
}

static bool has_room(const struct mappings *mappings, const struct file *file)
{
    const struct config *config = router_config(client_router(mappings->mount->client));
    uint64_t room = config->client_cache_bytes / TWINS_SHARE;
    if (file->mapped)
        return mappings->twin_bytes < room;
    return mappings->twin_bytes < room / 2 &&
           g_hash_table_size(file->twins) * mappings->page_bytes < UNMAPPED_TWIN_BYTES;
}

static void make_twins(struct mappings *mappings, struct file *file, uint64_t offset, size_t size,
                       struct span data, uint64_t epoch)
{
    file->reads++;
    for (size_t done = 0; done < size; done += mappings->page_bytes) {
        struct twin *twin = twin_at(mappings, file, offset + done);
        if (!twin && has_room(mappings, file)) {
            twin = g_malloc(sizeof *twin + mappings->page_bytes);
            twin->index = (offset + done) / mappings->page_bytes;
            g_hash_table_add(file->twins, twin);
            mappings->twin_bytes += mappings->page_bytes;
        }
        if (!twin)
            continue;
        twin->read = file->reads;
        twin->epoch = done + mappings->page_bytes <= data.size ? epoch : 0;
        memset(twin->bytes, 0, mappings->page_bytes);
        if (done < data.size)
            memcpy(twin->bytes, data.data + done, MIN(mappings->page_bytes, data.size - done));
    }
}

/* NULL unless there are twins of this epoch for all the pages. */
static GBytes *read_twins(struct mappings *mappings, struct file *file, uint64_t offset,
                          size_t size)
{
    g_autoptr(GByteArray) bytes = g_byte_array_new();
    for (size_t done = 0; done < size; done += mappings->page_bytes) {
        const struct twin *twin = twin_at(mappings, file, offset + done);
        if (!twin || twin->epoch != epoch_of(mappings, file))
            return NULL;
        g_byte_array_append(bytes, twin->bytes, MIN(mappings->page_bytes, size - done));
    }
    return g_byte_array_free_to_bytes(g_steal_pointer(&bytes));
}

int mappings_read(struct mappings *mappings, struct handle *handle, uint64_t offset, size_t size,
                  GBytes **out)
{
    struct file *file = handle->in_view ? NULL : file_of(mappings, handle->ino);
    if (!file)
        return client_read(handle->file, offset, size, out);
    file->users++;
    uint64_t epoch = epoch_of(mappings, file);
    *out = file->mapped ? read_twins(mappings, file, offset, size) : NULL;
    int result = *out ? 0 : client_read(handle->file, offset, size, out);
    if (result >= 0 && file->twins)
        make_twins(mappings, file, offset, size, span_of_bytes(*out), epoch);
    mappings_close(mappings, file->ino);
    return result;
}

/* How much of the rest lies in the page of this offset. */
static size_t within_page(const struct mappings *mappings, uint64_t offset, size_t rest)
{
    return MIN(rest, mappings->page_bytes - offset % mappings->page_bytes);
}

void mappings_note_write(struct mappings *mappings, uint64_t ino, uint64_t offset, struct span data)
{
    const struct file *file = file_of(mappings, ino);
    for (size_t done = 0, size; file && file->twins && done < data.size; done += size) {
        size = within_page(mappings, offset + done, data.size - done);
        struct twin *twin = twin_at(mappings, file, offset + done);
        if (twin)
            memcpy(twin->bytes + (offset + done) % mappings->page_bytes, data.data + done, size);
    }
}

/* The twins must stay: the kernel may yet write back their pages. */
void mappings_note_zeros(struct mappings *mappings, uint64_t ino, uint64_t from, uint64_t to)
{
    mappings_outdate_pages(mappings, ino);
    const struct file *file = file_of(mappings, ino);
    if (!file || !file->twins)
        return;
    GHashTableIter each;
    g_hash_table_iter_init(&each, file->twins);
    for (struct twin *twin; g_hash_table_iter_next(&each, (void **)&twin, NULL);) {
        uint64_t page = twin->index * mappings->page_bytes;
        uint64_t start = MAX(from, page), end = MIN(to, page + mappings->page_bytes);
        if (start < end)
            memset(twin->bytes + (start - page), 0, end - start);
    }
}

/* ---- Writing back ---- */

struct run {
    size_t from, to;
};

static void add_run(GArray *runs, size_t from, size_t to)
{
    struct run *last = runs->len ? &g_array_index(runs, struct run, runs->len - 1) : NULL;
    if (last && last->to == from)
        last->to = to;
    else
        g_array_append_vals(runs, &(struct run){from, to}, 1);
}

static GArray *find_stores(const struct mappings *mappings, const struct file *file,
                           uint64_t offset, struct span data)
{
    GArray *runs = g_array_new(FALSE, FALSE, sizeof(struct run));
    for (size_t done = 0, size; done < data.size; done += size) {
        size = within_page(mappings, offset + done, data.size - done);
        const struct twin *twin = twin_at(mappings, file, offset + done);
        if (!twin)
            add_run(runs, done, done + size);
        for (size_t at = done; twin && at < done + size; at++)
            if (data.data[at] != twin->bytes[(offset + at) % mappings->page_bytes])
                add_run(runs, at, at + 1);
    }
    return runs;
}

int mappings_write_back(struct mappings *mappings, struct handle *handle, uint64_t offset,
                        struct span data)
{
    struct file *file = handle->in_view ? NULL : file_of(mappings, handle->ino);
    if (!file)
        return client_write_back(handle->file, offset, data);
    file->write_backs++;
    g_autoptr(GArray) runs = find_stores(mappings, file, offset, data);
    mappings_note_write(mappings, handle->ino, offset, data);

    /* The stores may tell others of what was written elsewhere, as an index does of its log. */
    int result =
        file->locked && runs->len ? client_flush_all(mappings->mount->client, handle->ino) : 0;
    for (guint i = 0; i < runs->len && result >= 0; i++) {
        struct run run = g_array_index(runs, struct run, i);
        result = client_write_back(handle->file, offset + run.from,
                                   span_of(data.data + run.from, run.to - run.from));
    }
    if (result < 0)
        forget_pages(mappings, handle->ino);
    return result;
}

/* ---- Locks ---- */

/* Other processes go on storing meanwhile. Only after a pass that finds nothing is it sure that no
 * store was taken without those before it. */
static int write_back_and_drop(struct mappings *mappings, struct file *file)
{
    int result = 0;
    for (int pass = 0; pass < WRITE_BACKS_MAX && result == 0; pass++) {
        uint64_t reads = file->reads, write_backs = file->write_backs;
        result = kernel_cache_drop_pages(mappings->mount->cache, file->ino, NEVER);
        if (result == 0 && !has_room(mappings, file))
            drop_twins(mappings, file, reads);
        if (file->write_backs == write_backs)
            break;
    }
    return result;
}

struct question {
    pid_t thread;
    dev_t device;
    GArray *mapped;
};

static int64_t ask_for_mappings(void *argument)
{
    struct question *question = argument;
    question->mapped = process_mapped_files(question->thread, question->device);
    return 0;
}

static int64_t show_sizes(void *argument)
{
    const struct question *question = argument;
    process_refresh_sizes(question->thread, question->device);
    return 0;
}

static void add_mapped(GPtrArray *files, struct file *file)
{
    if (file && !g_ptr_array_find(files, file, NULL)) {
        file->mapped = true;
        file->users++;
        g_ptr_array_add(files, file);
    }
}

static void release_mapped(struct mappings *mappings, GPtrArray *files)
{
    for (guint i = 0; i < files->len; i++)
        mappings_close(mappings, ((struct file *)files->pdata[i])->ino);
    g_ptr_array_unref(files);
}

/* The files that the thread maps, and the locked one if any locker does. */
static GPtrArray *find_mapped(struct mappings *mappings, pid_t thread, uint64_t ino, bool gives_up)
{
    GPtrArray *files = g_ptr_array_new();
    struct file *own = file_of(mappings, ino);
    bool others = g_hash_table_size(mappings->files) > (own ? 1 : 0);
    struct question question = {thread, mappings->mount->device};
    /* The first lock counts too, since pages from before it have no twins. */
    bool asks = others || (own && !own->mapped && (gives_up || !own->locked));
    if (asks)
        host_offload(mappings->host, "maps", ask_for_mappings, &question);
    g_autoptr(GArray) mapped = question.mapped;
    for (guint i = 0; mapped && i < mapped->len; i++)
        add_mapped(files, file_of(mappings, g_array_index(mapped, uint64_t, i)));
    own = file_of(mappings, ino);
    if (own && (own->mapped || (asks && !mapped)))
        add_mapped(files, own);
    return files;
}

static void note_lock(struct file *file, const struct client_lock *lock)
{
    if (!file)
        return;
    file->locked = true;
    if (!file->twins && !lock->is_flock && (lock->start > 0 || lock->end < INT64_MAX))
        file->twins = g_hash_table_new_full(hash_number, g_int64_equal, g_free, NULL);
}

/* Another mount's stores may tell of bytes that it has added, to this file or another. The kernel
 * would end a read, or a fault with SIGBUS, at the size that it knows. */
static void after_lock(struct mappings *mappings, struct file *file, pid_t thread)
{
    bool shielded = fiber_shield(true); /* the lock is taken, whatever comes of this */
    client_getattr(mappings->mount->client, file->ino, &(struct client_attr){0}); /* may outdate */
    uint64_t epoch = epoch_of(mappings, file);
    if (epoch != file->epoch_at_lock && write_back_and_drop(mappings, file) == 0) {
        struct question question = {thread, mappings->mount->device};
        host_offload(mappings->host, "sizes", show_sizes, &question);
        file->epoch_at_lock = epoch;
    }
    fiber_shield(shielded);
}

int mappings_setlock(struct mappings *mappings, pid_t thread, struct handle *handle,
                     const struct client_lock *lock, bool wait)
{
    if (handle->in_view)
        return client_setlock(handle->file, lock, wait);
    GPtrArray *files = find_mapped(mappings, thread, handle->ino, lock->type != F_WRLCK);
    note_lock(file_of(mappings, handle->ino), lock);
    int result = 0;
    for (guint i = 0; i < files->len && result == 0; i++) {
        note_lock(files->pdata[i], lock);
        result = write_back_and_drop(mappings, files->pdata[i]);
    }
    if (result == 0)
        result = client_setlock(handle->file, lock, wait);
    for (guint i = 0; i < files->len && result == 0 && lock->type != F_UNLCK; i++)
        after_lock(mappings, files->pdata[i], thread);
    release_mapped(mappings, files);
    return result;
}

void mappings_before_close(struct mappings *mappings, pid_t thread, uint64_t ino)
{
    GPtrArray *files = find_mapped(mappings, thread, ino, false);
    for (guint i = 0; i < files->len; i++)
        if (((struct file *)files->pdata[i])->ino != ino) /* which the kernel has seen to */
            write_back_and_drop(mappings, files->pdata[i]);
    release_mapped(mappings, files);
}

void mappings_write_back_all(struct mappings *mappings, uint64_t deadline_ns)
{
    g_autoptr(GArray) inos = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    GHashTableIter each;
    g_hash_table_iter_init(&each, mappings->files);
    for (void *ino; g_hash_table_iter_next(&each, &ino, NULL);)
        g_array_append_vals(inos, ino, 1);
    for (guint i = 0; i < inos->len; i++)
        kernel_cache_drop_pages(mappings->mount->cache, g_array_index(inos, uint64_t, i),
                                deadline_ns);
}

bool mappings_follow_locks(struct mappings *mappings, uint64_t ino)
{
    const struct file *file = file_of(mappings, ino);
    return file && file->mapped;
}

/* ---- Life cycles ---- */

void mappings_open(struct mappings *mappings, uint64_t ino)
{
    struct file *file = file_of(mappings, ino);
    if (!file) {
        file = g_memdup2(&(struct file){ino}, sizeof *file);
        g_hash_table_add(mappings->files, file);
    }
    file->users++;
}

void mappings_close(struct mappings *mappings, uint64_t ino)
{
    struct file *file = file_of(mappings, ino);
    if (--file->users == 0) {
        drop_twins(mappings, file, UINT64_MAX);
        g_hash_table_remove(mappings->files, file);
    }
}

static void file_free(void *argument)
{
    struct file *file = argument;
    g_clear_pointer(&file->twins, g_hash_table_destroy);
    g_free(file);
}

struct mappings *mappings_create(struct host *host, struct mount *mount)
{
    struct mappings *mappings = g_new(struct mappings, 1);
    *mappings = (struct mappings){
        host, mount, g_hash_table_new_full(hash_number, g_int64_equal, file_free, NULL),
        (size_t)sysconf(_SC_PAGESIZE)};
    return mappings;
}

void mappings_destroy(struct mappings *mappings)
{
    g_hash_table_destroy(mappings->files);
    g_free(mappings);
}
