#include "metaserver/replication/journal.h"

#include <errno.h>

#include "base/checksum.h"

#define FOLDER "journal"
#define MARK_PATH FOLDER "/mark"
#define MARK_BYTES 24
#define GATHERED_KEPT_BYTES MIB /* a larger buffer is given back after its flush */

/* A record's header. The checksum covers the rest of it, the record, and where it lies. The run is
 * random, and keeps a record from before a crash from passing as the sequel of a newer one. */
enum { AT_CHECKSUM = 0, AT_SEGMENT = 8, AT_PREVIOUS = 16, AT_RUN = 24, AT_SIZE = 28 };

struct place {
    uint64_t segment, offset;
};

struct journal {
    struct env *env;
    uint64_t salt;
    uint32_t run;
    struct env_file *files[JOURNAL_FILES], *mark;

    struct place end; /* of what was flushed */
    uint64_t previous_bytes;
    GByteArray *gathered;
    uint64_t unsynced_from; /* the first segment that may need a sync */
    bool mark_unsynced;
};

static char *file_path(size_t index)
{
    return g_strdup_printf(FOLDER "/%zu", index);
}

static struct env_file *file_of(const struct journal *journal, uint64_t segment)
{
    return journal->files[segment % JOURNAL_FILES];
}

static uint64_t record_checksum(const uint8_t *header, size_t size, uint64_t salt, uint64_t offset)
{
    return checksum_seeded(header + AT_SEGMENT, JOURNAL_HEADER_BYTES - AT_SEGMENT + size,
                           salt + offset);
}

/* ---- Opening ---- */

static int make_file(struct env *env, const char *path, bool must_be_empty)
{
    struct env_file *file;
    int error = env->ops->open(env, path, ENV_CREATE, &file);
    if (error)
        return error;
    int64_t size = must_be_empty ? env->ops->size(env, file) : 0;
    error = size > 0 ? -EEXIST : size < 0 ? (int)size : env->ops->sync(env, file);
    env->ops->close(env, file);
    return error;
}

int journal_format(struct env *env, bool must_be_empty)
{
    int error = env->ops->make_folder(env, FOLDER);
    for (size_t i = 0; !error && i < JOURNAL_FILES; i++) {
        g_autofree char *path = file_path(i);
        error = make_file(env, path, must_be_empty);
    }
    static const uint8_t no_mark[MARK_BYTES];
    if (!error)
        error = env_save(env, MARK_PATH, span_of(no_mark, sizeof no_mark));
    return error ? error : env->ops->sync_folder(env, ".");
}

int journal_open(struct env *env, uint64_t salt, struct journal **out)
{
    struct journal *journal = g_new0(struct journal, 1);
    journal->env = env;
    journal->salt = salt;
    journal->run = (uint32_t)env_random(env);
    journal->gathered = g_byte_array_new();

    int error = env->ops->open(env, MARK_PATH, 0, &journal->mark);
    for (size_t i = 0; !error && i < JOURNAL_FILES; i++) {
        g_autofree char *path = file_path(i);
        error = env->ops->open(env, path, 0, &journal->files[i]);
    }
    if (error)
        journal_close(journal);
    else
        *out = journal;
    return error;
}

int journal_find_files(struct env *env)
{
    struct journal *journal;
    int error = journal_open(env, 0, &journal);
    if (!error)
        journal_close(journal);
    return error;
}

void journal_close(struct journal *journal)
{
    struct env *env = journal->env;
    for (size_t i = 0; i < JOURNAL_FILES; i++)
        if (journal->files[i])
            env->ops->close(env, journal->files[i]);
    if (journal->mark)
        env->ops->close(env, journal->mark);
    g_byte_array_unref(journal->gathered);
    g_free(journal);
}

/* ---- Reading ---- */

int journal_parse(struct span file, uint64_t salt, uint64_t segment, journal_reader *read,
                  void *context, struct segment_extent *out)
{
    *out = (struct segment_extent){0};
    while (file.size - out->bytes >= JOURNAL_HEADER_BYTES) {
        const uint8_t *header = file.data + out->bytes;
        size_t size = get_big_endian(header + AT_SIZE, 4);
        if (size > file.size - out->bytes - JOURNAL_HEADER_BYTES ||
            get_big_endian(header + AT_SEGMENT, 8) != segment ||
            memcmp(header + AT_RUN, file.data + AT_RUN, 4) != 0 ||
            get_big_endian(header + AT_CHECKSUM, 8) !=
                record_checksum(header, size, salt, out->bytes))
            break;
        int error = read ? read(context, span_of(header + JOURNAL_HEADER_BYTES, size)) : 0;
        if (error)
            return error;
        out->previous_bytes = get_big_endian(header + AT_PREVIOUS, 8);
        out->bytes += JOURNAL_HEADER_BYTES + size;
    }
    return 0;
}

static int read_segment(struct journal *journal, uint64_t segment, journal_reader *read,
                        void *context, struct segment_extent *out)
{
    struct env *env = journal->env;
    int64_t size = env->ops->size(env, file_of(journal, segment));
    if (size < 0)
        return (int)size;
    g_autofree uint8_t *content = g_try_malloc(size + 1);
    if (!content)
        return -EFBIG;
    size = env->ops->read(env, file_of(journal, segment), 0, content, size);
    if (size < 0)
        return (int)size;
    return journal_parse(span_of(content, size), journal->salt, segment, read, context, out);
}

int journal_recall(struct journal *journal, uint64_t first, journal_reader *read, void *context)
{
    int error = 0;
    struct segment_extent extent;
    for (uint64_t back = MIN(first, JOURNAL_FILES - 1); !error && back > 0; back--)
        error = read_segment(journal, first - back, read, context, &extent);
    return error;
}

/* A mark that was never written, or was torn, says nothing. */
static int read_mark(struct journal *journal, struct place *out)
{
    uint8_t mark[MARK_BYTES];
    int64_t size = journal->env->ops->read(journal->env, journal->mark, 0, mark, sizeof mark);
    if (size != sizeof mark)
        return size < 0 ? (int)size : -EBADMSG;
    *out = (struct place){0};
    if (get_big_endian(mark, 8) == checksum_seeded(mark + 8, MARK_BYTES - 8, journal->salt))
        *out = (struct place){get_big_endian(mark + 8, 8), get_big_endian(mark + 16, 8)};
    return 0;
}

int journal_replay(struct journal *journal, uint64_t first, journal_reader *read, void *context)
{
    struct segment_extent older, newer;
    int error = read_segment(journal, first, read, context, &older);
    if (!error)
        error = read_segment(journal, first + 1, NULL, NULL, &newer);
    if (error)
        return error;

    struct place reached = {first, older.bytes}, mark = {0};
    if (newer.bytes && newer.previous_bytes == older.bytes) {
        error = read_segment(journal, first + 1, read, context, &newer);
        reached = (struct place){first + 1, newer.bytes};
    }
    if (!error)
        error = read_mark(journal, &mark);
    if (error)
        return error;

    journal->end.segment = newer.bytes ? first + 2 : older.bytes ? first + 1 : first;
    journal->unsynced_from = journal->end.segment;
    bool short_of_mark = mark.segment > reached.segment ||
                         (mark.segment == reached.segment && mark.offset > reached.offset);
    return short_of_mark ? -EBADMSG : 0;
}

/* ---- Writing ---- */

uint64_t journal_segment(const struct journal *journal)
{
    return journal->end.segment;
}

uint64_t journal_segment_bytes(const struct journal *journal)
{
    return journal->end.offset + journal->gathered->len;
}

void journal_append(struct journal *journal, struct span record)
{
    uint64_t offset = journal_segment_bytes(journal);
    guint at = journal->gathered->len;
    g_byte_array_set_size(journal->gathered, at + JOURNAL_HEADER_BYTES);
    g_byte_array_append(journal->gathered, record.data, record.size);

    uint8_t *header = journal->gathered->data + at;
    put_big_endian(header + AT_SEGMENT, journal->end.segment, 8);
    put_big_endian(header + AT_PREVIOUS, journal->previous_bytes, 8);
    put_big_endian(header + AT_RUN, journal->run, 4);
    put_big_endian(header + AT_SIZE, record.size, 4);
    put_big_endian(header + AT_CHECKSUM,
                   record_checksum(header, record.size, journal->salt, offset), 8);
}

int journal_flush(struct journal *journal)
{
    struct span records = span_of(journal->gathered->data, journal->gathered->len);
    if (!records.size)
        return 0;
    int error = journal->env->ops->write_now(journal->env, file_of(journal, journal->end.segment),
                                             journal->end.offset, &records, 1);
    journal->end.offset += records.size;
    if (records.size > GATHERED_KEPT_BYTES)
        g_free(g_byte_array_steal(journal->gathered, NULL));
    g_byte_array_set_size(journal->gathered, 0);
    return error;
}

static int write_mark(struct journal *journal, struct place place)
{
    uint8_t mark[MARK_BYTES];
    put_big_endian(mark + 8, place.segment, 8);
    put_big_endian(mark + 16, place.offset, 8);
    put_big_endian(mark, checksum_seeded(mark + 8, MARK_BYTES - 8, journal->salt), 8);
    struct span part = span_of(mark, sizeof mark);
    journal->mark_unsynced = true;
    return journal->env->ops->write_now(journal->env, journal->mark, 0, &part, 1);
}

int journal_sync(struct journal *journal)
{
    struct place end = journal->end;
    if (!end.offset && journal->unsynced_from < end.segment)
        end = (struct place){end.segment - 1, journal->previous_bytes};
    if (!end.offset)
        return 0;

    for (uint64_t segment = journal->unsynced_from; segment <= end.segment; segment++) {
        int error = journal->env->ops->sync(journal->env, file_of(journal, segment));
        if (error)
            return error;
    }
    journal->unsynced_from = MAX(journal->unsynced_from, end.segment);
    return write_mark(journal, end);
}

int journal_sync_mark(struct journal *journal)
{
    if (!journal->mark_unsynced)
        return 0;
    journal->mark_unsynced = false;
    return journal->env->ops->sync(journal->env, journal->mark);
}

void journal_switch(struct journal *journal)
{
    g_assert(journal->gathered->len == 0);
    journal->previous_bytes = journal->end.offset;
    journal->end = (struct place){journal->end.segment + 1, 0};
}

void journal_release(struct journal *journal)
{
    journal->unsynced_from = journal->end.segment;
}

int journal_trim(struct journal *journal)
{
    int error = 0;
    for (uint64_t ahead = 1; !error && ahead < JOURNAL_FILES; ahead++)
        error = journal->env->ops->truncate(journal->env,
                                            file_of(journal, journal->end.segment + ahead), 0);
    return error;
}
