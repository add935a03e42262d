#include "metaserver/membership/member_file.h"

#include <errno.h>
#include <inttypes.h>

#include "base/checksum.h"
#include "base/log.h"
#include "format/limits.h"
#include "ring/map.h"

#define RECORD_FILE "membership"
#define RUNS_KEPT 64

/* The file is the magic, a checksum of all that follows it, the format version, and the record. */
static const char magic[8] = "RFS-META";
enum { CHECKSUM_AT = 8, FORMAT_AT = 16, RECORD_AT = 20 };

GBytes *member_file_encode(const Pb__MemberRecord *record)
{
    size_t size = RECORD_AT + pb__member_record__get_packed_size(record);
    uint8_t *file = g_malloc(size);
    memcpy(file, magic, sizeof magic);
    put_big_endian(file + FORMAT_AT, FORMAT_VERSION, 4);
    pb__member_record__pack(record, file + RECORD_AT);
    put_big_endian(file + CHECKSUM_AT, checksum(file + FORMAT_AT, size - FORMAT_AT), 8);
    return g_bytes_new_take(file, size);
}

static bool raft_state_is_sound(const Pb__RaftState *state)
{
    uint64_t term = state->snapshot_term;
    for (size_t i = 0; i < state->n_entries; term = state->entries[i++]->term)
        if (state->entries[i]->term < term)
            return false;
    return state->snapshot_index && state->snapshot_term && term <= state->term;
}

static bool is_sound(const Pb__MemberRecord *record)
{
    if (!record || !record->id || record->n_incarnations > record->run ||
        (record->raft && !raft_state_is_sound(record->raft)))
        return false;
    g_autoptr(GBytes) packed = g_bytes_new_static(record->map.data, record->map.len);
    g_autoptr(cluster_map) map = map_decode(packed);
    return !record->map.len || (map && map->pb->cluster_id == record->cluster_id);
}

Pb__MemberRecord *member_file_decode(struct span file, int *error, char **why)
{
    *error = -EIO;
    if (file.size < RECORD_AT || memcmp(file.data, magic, sizeof magic) != 0) {
        *why = g_strdup("is damaged, or is no metaserver's");
        return NULL;
    }
    uint64_t format = get_big_endian(file.data + FORMAT_AT, 4);
    if (format > FORMAT_VERSION) {
        *error = -EPROTONOSUPPORT;
        *why = g_strdup_printf("has format %" PRIu64 ", and this program knows formats up to %d",
                               format, FORMAT_VERSION);
        return NULL;
    }
    if (get_big_endian(file.data + CHECKSUM_AT, 8) !=
        checksum(file.data + FORMAT_AT, file.size - FORMAT_AT)) {
        *why = g_strdup("is damaged: its checksum is wrong");
        return NULL;
    }
    autofree_message(Pb__MemberRecord) record = message_unpack(
        &pb__member_record__descriptor, span_of(file.data + RECORD_AT, file.size - RECORD_AT));
    if (!is_sound(record)) {
        *why = g_strdup("is damaged: it does not decode");
        return NULL;
    }
    *error = 0;
    return g_steal_pointer(&record);
}

/* A folder that has lost only this file must not pass for a new one. */
static int check_empty(struct env *env)
{
    g_autoptr(GPtrArray) names = NULL;
    int error = env->ops->list(env, ".", &names);
    if (error && error != -ECANCELED)
        log_error(env, "cannot list the data folder: %s", g_strerror(-error));
    for (guint i = 0; !error && i < names->len; i++) {
        const char *name = names->pdata[i];
        const char *const harmless[] = {RECORD_FILE ".new", "lock", "lost+found", NULL};
        if (*name != '.' && !g_strv_contains(harmless, name)) {
            log_error(env,
                      "the data folder holds \"%s\" but no file \"%s\", so it is not a "
                      "metaserver's, or is damaged; a new metaserver needs an empty folder",
                      name, RECORD_FILE);
            error = -ENOTEMPTY;
        }
    }
    return error;
}

static int make_record(struct env *env, uint64_t cluster_id, Pb__MemberRecord **out)
{
    int error = check_empty(env);
    if (error)
        return error;
    Pb__MemberRecord record = PB__MEMBER_RECORD__INIT;
    record.cluster_id = cluster_id;
    record.id = env_random(env) | 1;
    *out = message_copy(&record);
    return 0;
}

int member_file_open(struct env *env, uint64_t cluster_id, Pb__MemberRecord **out)
{
    g_autoptr(GBytes) file = NULL;
    int error = env_load(env, RECORD_FILE, &file);
    if (error == -ENOENT)
        return make_record(env, cluster_id, out);
    if (error) {
        if (error != -ECANCELED)
            log_error(env, "cannot read the file \"%s\": %s", RECORD_FILE, g_strerror(-error));
        return error;
    }

    g_autofree char *why = NULL;
    autofree_message(Pb__MemberRecord) record =
        member_file_decode(span_of_bytes(file), &error, &why);
    if (!record) {
        log_error(env, "the file \"%s\" in the data folder %s", RECORD_FILE, why);
        return error;
    }
    if (record->cluster_id != cluster_id) {
        log_error(env,
                  "the data folder belongs to another cluster: its id is %016" PRIx64
                  ", and the configuration names %016" PRIx64,
                  record->cluster_id, cluster_id);
        return -EXDEV;
    }
    *out = g_steal_pointer(&record);
    return 0;
}

int member_file_save(struct env *env, const Pb__MemberRecord *record)
{
    g_autoptr(GBytes) file = member_file_encode(record);
    return env_save(env, RECORD_FILE, span_of_bytes(file));
}

void record_begin_run(Pb__MemberRecord *record, uint64_t incarnation)
{
    size_t kept = MIN(record->n_incarnations, RUNS_KEPT - 1);
    uint64_t *incarnations = g_new(uint64_t, kept + 1);
    for (size_t i = 0; i < kept; i++)
        incarnations[i] = record->incarnations[record->n_incarnations - kept + i];
    incarnations[kept] = incarnation;
    g_free(record->incarnations);
    record->incarnations = incarnations;
    record->n_incarnations = kept + 1;
    record->run++;
}

uint64_t record_incarnation(const Pb__MemberRecord *record)
{
    return record->incarnations[record->n_incarnations - 1];
}

bool record_missed_run(const Pb__MemberRecord *record, const Pb__Metaserver *entry)
{
    if (entry->run > record->run)
        return true;
    uint64_t age = record->run - entry->run;
    return age < record->n_incarnations &&
           record->incarnations[record->n_incarnations - 1 - age] != entry->incarnation;
}
