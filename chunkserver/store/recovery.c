/*
 * A power cut may drop or tear any record that was not synced, and rot may strike any that was.
 * Each header says how far the log was on disk when it was written, which tells the two apart.
 */
#include <errno.h>
#include <inttypes.h>

#include "base/log.h"
#include "chunkserver/store/disk.h"
#include "chunkserver/store/label.h"

#define REPLAY_INDEX_BYTES (16 * MIB)

enum { LABEL_SERVER_ID, LABEL_DISK_ID };

char *disk_path(const struct disk *disk, const char *name)
{
    return strcmp(disk->folder, ".") == 0 ? g_strdup(name)
                                          : g_build_filename(disk->folder, name, NULL);
}

int disk_refuse(struct disk *disk, char *why)
{
    disk->failure = why;
    log_error(disk->env, "disk \"%s\" is left untouched: %s", disk->folder, why);
    return -ERR_FOREIGN_STORE;
}

static int format(struct disk *disk, const char *path, uint64_t label[LABEL_FIELDS])
{
    struct env *env = disk->env;
    g_autoptr(GArray) segments = NULL;
    int error = segments_list(disk->segments, &segments);
    if (!error && segments->len)
        return disk_refuse(disk,
                           g_strdup_printf("it holds slices, but the file %s is missing", path));

    g_autofree char *log = disk_path(disk, "slices");
    g_autofree char *parent = g_path_get_dirname(disk->folder);
    error = 0;
    if (strcmp(disk->folder, ".") != 0) {
        error = env->ops->make_folder(env, disk->folder);
        if (!error)
            error = env->ops->sync_folder(env, parent);
    }
    if (!error)
        error = env->ops->make_folder(env, log);
    if (!error)
        error = env->ops->sync_folder(env, disk->folder);
    if (!error)
        error = label_save(env, disk->config, path, LABEL_DISK, label);
    return disk_must(disk, error, "format");
}

int disk_identify(struct disk *disk, uint64_t server)
{
    char **unmounted = disk->node->unmounted;
    if (unmounted && g_strv_contains((const char *const *)unmounted, disk->folder))
        return disk_refuse(disk,
                           g_strdup("its filesystem is not mounted, as /etc/fstab has it; mount "
                                    "that, and restart this server"));
    g_autofree char *path = disk_path(disk, "disk");
    g_autofree char *why = NULL;
    uint64_t label[LABEL_FIELDS] = {server, env_random(disk->env) | 1};
    int error = label_load(disk->env, disk->config, path, LABEL_DISK, label, &why);
    if (error == -ENOENT)
        error = format(disk, path, label);
    else if (error && error != -ECANCELED)
        error = disk_refuse(
            disk, g_strconcat(why, "; repair that, or take it out of `disks`, or empty it", NULL));
    else if (!error && label[LABEL_SERVER_ID] != server)
        error = disk_refuse(disk, g_strdup_printf("it belongs to another chunkserver, %016" PRIx64
                                                  "; put it back there, or empty it",
                                                  label[LABEL_SERVER_ID]));
    else if (!error) /* the run that wrote the label may have died before its name was on disk */
        error = disk_must(disk, disk->env->ops->sync_folder(disk->env, disk->folder), "sync");
    if (!error)
        error = disk_must(disk, env_load(disk->env, path, &disk->label), "read its label");
    if (error)
        return error;
    disk->id = label[LABEL_DISK_ID];
    index_init(&disk->index, disk->env, disk->id);
    return 0;
}

struct replay {
    struct disk *disk;
    GArray *waiting; /* records that a later one may yet prove to have been on disk */
    bool rebuilding; /* the index from the whole log */
    uint64_t proven;
    uint64_t rotten, lost;
};

static int apply_waiting(struct replay *replay, uint64_t before)
{
    guint done = 0;
    for (; done < replay->waiting->len; done++) {
        const struct record *record = &g_array_index(replay->waiting, struct record, done);
        if (record->address >= before)
            break;
        int error = disk_add_record(replay->disk, record, record->address < replay->proven);
        if (error && error != -EINVAL && error != -ESTALE)
            return error;
        replay->rotten += !error && record->damaged;
        replay->lost += error == -EINVAL;
    }
    g_array_remove_range(replay->waiting, 0, done);
    return 0;
}

/* After a mere crash, what was just read may be in memory only. If a sync of it failed, the kernel
 * even takes it for saved, and only writing it again makes the next sync true. */
static int secure(struct replay *replay, uint64_t address, struct span bytes)
{
    struct disk *disk = replay->disk;
    int error = 0;
    if (!replay->rebuilding && bytes.size)
        error = segments_write(disk->segments, address, &bytes, 1, false);
    uint64_t start = address_make(address_segment(address), 0);
    if (!error || error == -ENOSPC)
        error = segments_sync(disk->segments, start, start + 1);
    return disk_must(disk, error, "sync");
}

static int replay_segment(struct replay *replay, uint64_t address)
{
    struct disk *disk = replay->disk;
    g_autoptr(GBytes) bytes = NULL;
    int error = disk_must(disk, segments_load(disk->segments, address, &bytes), "read");
    if (!error)
        error = secure(replay, address, span_of_bytes(bytes));
    if (error)
        return error;

    record_search(disk->id, address, span_of_bytes(bytes), replay->waiting);
    if (replay->waiting->len) {
        guint last = replay->waiting->len - 1;
        replay->proven =
            MAX(replay->proven, g_array_index(replay->waiting, struct record, last).synced);
    }
    error = apply_waiting(replay, replay->proven);

    /* A lost index is rebuilt from the whole log, which takes more than one checkpoint. */
    if (!error && index_fresh_bytes(&disk->index) > REPLAY_INDEX_BYTES) {
        disk->end = disk->synced = MAX(disk->end, replay->proven);
        error = disk_must(disk, disk_checkpoint(disk), "write the index");
    }
    return error;
}

static int replay_log(struct disk *disk, const GArray *segments)
{
    g_autoptr(GArray) waiting = g_array_new(FALSE, FALSE, sizeof(struct record));
    struct replay replay = {disk, waiting, .rebuilding = disk->end == 0};
    uint64_t from = disk->end, next = address_segment(from) + 1;
    int error = 0;
    for (guint i = 0; i < segments->len && !error; i++) {
        uint64_t segment = g_array_index(segments, uint64_t, i);
        if (segment >= address_segment(from)) {
            next = segment + 1;
            error = replay_segment(&replay, MAX(from, address_make(segment, 0)));
        }
    }
    if (!error)
        error = apply_waiting(&replay, UINT64_MAX);
    if (error)
        return error;

    for (guint i = 0; i < segments->len; i++) {
        uint64_t segment = g_array_index(segments, uint64_t, i);
        if (segment >= address_segment(from))
            disk_mark_dead(disk, MAX(from, address_make(segment, 0)), address_make(segment + 1, 0));
    }
    /* Nothing is ever written behind a tail that may be torn. */
    disk->end = disk->synced = address_make(next, 0);
    if (replay.lost)
        log_info(disk->env, "disk \"%s\": dropped %" PRIu64 " writes that had not reached it whole",
                 disk->folder, replay.lost);
    if (replay.rotten)
        log_warning(disk->env,
                    "disk \"%s\": %" PRIu64 " writes were damaged after they were synced",
                    disk->folder, replay.rotten);
    return 0;
}

int disk_recover(struct disk *disk)
{
    struct row checkpoint = {ROW_CHECKPOINT};
    int error = index_get(&disk->index, &checkpoint);
    if (error && error != -ENOENT)
        return disk_must(disk, error, "read the index");
    disk->end = disk->synced = disk->checkpointed = checkpoint.values[0];
    disk->used_bytes = checkpoint.values[1];
    disk->slices = checkpoint.values[2];

    g_autoptr(GArray) segments = NULL;
    error = disk_must(disk, segments_list(disk->segments, &segments), "list its slices");
    if (!error)
        error = replay_log(disk, segments);
    if (!error)
        error = disk_must(disk, segments_space(disk->segments, &disk->space), "measure its space");
    /* A full disk must still serve reads; the checkpointer tries again. */
    if (!error && (error = disk_checkpoint(disk)) == -ENOSPC)
        error = 0;
    return error;
}
