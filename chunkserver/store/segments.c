#include "chunkserver/store/segments.h"

#include <errno.h>
#include <inttypes.h>

#include "chunkserver/store/record.h"

#define OPEN_MAX 32
#define NAME_DIGITS 8
/* A disk crawls when so many reads or writes in a row each take so long, and for a while after. */
#define CRAWL_CALLS 4
#define CRAWL_CALL_NS MILLISECONDS(500)
#define CRAWL_MEMORY_NS SECONDS(20)

struct segments {
    struct env *env;
    char *folder;
    GQueue open;         /* of struct handle, the last used first */
    GQueue uses;         /* of struct use, the oldest first */
    unsigned slow_calls; /* in a row */
    uint64_t noted_ns, crawls_until_ns;
};

struct handle {
    GList link;
    uint64_t segment;
    struct env_file *file;
    unsigned users;
    bool removed;
};

enum purpose { TO_READ, TO_CREATE, TO_WRITE, TO_MAINTAIN };

/* One call that is waiting for the disk. */
struct use {
    GList link;
    uint64_t began_ns;
    enum purpose purpose;
    struct handle *handle;
};

struct segments *segments_create(struct env *env, const char *folder)
{
    struct segments *segments = g_new0(struct segments, 1);
    segments->env = env;
    segments->folder = g_strdup(folder);
    return segments;
}

static void close_handle(struct segments *segments, struct handle *handle)
{
    g_queue_unlink(&segments->open, &handle->link);
    segments->env->ops->close(segments->env, handle->file);
    g_free(handle);
}

void segments_destroy(struct segments *segments)
{
    while (segments->open.head)
        close_handle(segments, segments->open.head->data);
    g_free(segments->folder);
    g_free(segments);
}

static char *path_of(const struct segments *segments, uint64_t segment)
{
    return g_strdup_printf("%s/%0*" PRIx64, segments->folder, NAME_DIGITS, segment);
}

static void use_begin(struct segments *segments, struct use *use, enum purpose purpose)
{
    *use = (struct use){.link.data = use, .began_ns = env_now(segments->env), .purpose = purpose};
    g_queue_push_tail_link(&segments->uses, &use->link);
}

static void note_duration(struct segments *segments, const struct use *use)
{
    segments->noted_ns = env_now(segments->env);
    bool slow = segments->noted_ns - use->began_ns >= CRAWL_CALL_NS;
    segments->slow_calls = slow ? segments->slow_calls + 1 : 0;
    if (segments->slow_calls >= CRAWL_CALLS)
        segments->crawls_until_ns = env_after(segments->env, CRAWL_MEMORY_NS);
}

static void use_end(struct segments *segments, struct use *use)
{
    /* Calls that overlap may all have waited for the same hiccup, so only one of them counts. */
    if (use->purpose != TO_MAINTAIN && use->began_ns >= segments->noted_ns)
        note_duration(segments, use);
    g_queue_unlink(&segments->uses, &use->link);
    if (use->handle)
        use->handle->users--;
    for (GList *link = segments->open.tail; link;) {
        struct handle *handle = link->data;
        link = link->prev;
        if (!handle->users && (handle->removed || segments->open.length > OPEN_MAX))
            close_handle(segments, handle);
    }
}

/* Begins a use of one segment's file. It needs its use_end() even after an error. */
static int use_file(struct segments *segments, struct use *use, uint64_t segment,
                    enum purpose purpose)
{
    use_begin(segments, use, purpose);
    for (GList *link = segments->open.head; link && !use->handle; link = link->next) {
        struct handle *handle = link->data;
        if (handle->segment == segment && !handle->removed)
            use->handle = handle;
    }
    if (use->handle) {
        g_queue_unlink(&segments->open, &use->handle->link);
    } else {
        g_autofree char *path = path_of(segments, segment);
        struct env_file *file;
        int error = segments->env->ops->open(segments->env, path,
                                             purpose == TO_CREATE ? ENV_CREATE : 0, &file);
        if (error)
            return error;
        use->handle = g_new(struct handle, 1);
        *use->handle = (struct handle){.link.data = use->handle, .segment = segment, .file = file};
    }
    use->handle->users++;
    g_queue_push_head_link(&segments->open, &use->handle->link);
    return 0;
}

int segments_list(struct segments *segments, GArray **out)
{
    g_autoptr(GPtrArray) names = NULL;
    int error = segments->env->ops->list(segments->env, segments->folder, &names);
    if (error)
        return error;
    *out = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    for (guint i = 0; i < names->len; i++) {
        guint64 segment;
        if (strlen(names->pdata[i]) == NAME_DIGITS &&
            g_ascii_string_to_unsigned(names->pdata[i], 16, 1, UINT32_MAX - 1, &segment, NULL))
            g_array_append_val(*out, segment);
    }
    return 0;
}

int64_t segments_read(struct segments *segments, uint64_t address, void *to, size_t size)
{
    struct env *env = segments->env;
    struct use use;
    int64_t result = use_file(segments, &use, address_segment(address), TO_READ);
    if (!result)
        result = env->ops->read(env, use.handle->file, address_position(address), to, size);
    use_end(segments, &use);
    return result == -ENOENT ? 0 : result;
}

int segments_load(struct segments *segments, uint64_t address, GBytes **out)
{
    struct use use;
    int64_t size = use_file(segments, &use, address_segment(address), TO_READ);
    if (!size)
        size = segments->env->ops->size(segments->env, use.handle->file);
    use_end(segments, &use);
    if (size < 0)
        return (int)size;

    size = MAX(MIN(size, (int64_t)SEGMENT_BYTES_MAX) - (int64_t)address_position(address), 0);
    g_autofree uint8_t *bytes = g_malloc(size + 1);
    size = segments_read(segments, address, bytes, size);
    if (size < 0)
        return (int)size;
    *out = g_bytes_new_take(g_steal_pointer(&bytes), size);
    return 0;
}

int64_t segments_size(struct segments *segments, uint64_t segment)
{
    struct env *env = segments->env;
    g_autofree char *path = path_of(segments, segment);
    struct use use;
    use_begin(segments, &use, TO_MAINTAIN);
    struct env_file *file;
    int64_t result = env->ops->open(env, path, 0, &file);
    if (!result) {
        result = env->ops->size(env, file);
        env->ops->close(env, file);
    }
    use_end(segments, &use);
    return result == -ENOENT ? 0 : result;
}

void segments_reopen(struct segments *segments)
{
    for (GList *link = segments->open.head; link; link = link->next)
        ((struct handle *)link->data)->removed = true;
}

int segments_write(struct segments *segments, uint64_t address, const struct span *parts,
                   size_t count, bool now)
{
    struct env *env = segments->env;
    struct use use;
    int error = use_file(segments, &use, address_segment(address),
                         address_position(address) ? TO_WRITE : TO_CREATE);
    if (!error)
        error = (now ? env->ops->write_now : env->ops->write)(
            env, use.handle->file, address_position(address), parts, count);
    use_end(segments, &use);
    return error;
}

int segments_sync(struct segments *segments, uint64_t from, uint64_t to)
{
    struct env *env = segments->env;
    struct use use;
    bool new_names = false;
    int error = 0;
    for (uint64_t at = from; at < to && !error; at = address_make(address_segment(at) + 1, 0)) {
        new_names |= address_position(at) == 0;
        error = use_file(segments, &use, address_segment(at), TO_MAINTAIN);
        if (!error)
            error = env->ops->sync(env, use.handle->file);
        use_end(segments, &use);
    }
    if (error || !new_names)
        return error;

    use_begin(segments, &use, TO_MAINTAIN);
    error = env->ops->sync_folder(env, segments->folder);
    use_end(segments, &use);
    return error;
}

int segments_punch(struct segments *segments, uint64_t from, uint64_t to)
{
    struct env *env = segments->env;
    struct use use;
    int error = use_file(segments, &use, address_segment(from), TO_MAINTAIN);
    if (!error)
        error = env->ops->punch(env, use.handle->file, address_position(from), to - from);
    use_end(segments, &use);
    return error == -ENOENT || error == -EOPNOTSUPP ? 0 : error;
}

int segments_remove(struct segments *segments, uint64_t segment)
{
    struct env *env = segments->env;
    g_autofree char *path = path_of(segments, segment);
    struct use use;
    use_begin(segments, &use, TO_MAINTAIN);
    int error = env->ops->remove(env, path);
    if (!error)
        error = env->ops->sync_folder(env, segments->folder);
    for (GList *link = segments->open.head; link; link = link->next) {
        struct handle *handle = link->data;
        handle->removed |= handle->segment == segment;
    }
    use_end(segments, &use);
    return error == -ENOENT ? 0 : error;
}

int segments_space(struct segments *segments, struct env_space *out)
{
    struct use use;
    use_begin(segments, &use, TO_MAINTAIN);
    int error = segments->env->ops->space(segments->env, segments->folder, out);
    use_end(segments, &use);
    return error;
}

uint64_t segments_delay_ns(const struct segments *segments)
{
    const struct use *oldest = segments->uses.head ? segments->uses.head->data : NULL;
    return oldest ? env_now(segments->env) - oldest->began_ns : 0;
}

uint64_t segments_read_delay_ns(const struct segments *segments)
{
    for (const GList *link = segments->uses.head; link; link = link->next) {
        const struct use *use = link->data;
        if (use->purpose == TO_READ)
            return env_now(segments->env) - use->began_ns;
    }
    return 0;
}

bool segments_are_slow(const struct segments *segments)
{
    return env_now(segments->env) < segments->crawls_until_ns;
}
