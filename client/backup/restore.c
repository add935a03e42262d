/*
 * Reads a backup three times: to check it, to load the directories' records, and to load the rest.
 * A change of totals is passed up at once, so every directory must be there before any file is.
 */

#include "client/backup/backup.h"

#include <inttypes.h>

#include "client/admin/survey.h"
#include "client/session/session.h"
#include "format/chunk.h"
#include "format/keys.h"
#include "ring/restore.h"

#define EPOCHS_SINCE_MAX (UINT64_C(1) << 32) /* more than can have passed since a backup */
#define PATIENCE_NS SECONDS(30)
#define INVENTORY_PATIENCE_NS SECONDS(3600)
#define POLL_NS MILLISECONDS(200)

struct reading {
    const struct backup_stream *stream;
    uint64_t offset, pages;
};

static int read_bytes(struct reading *reading, void *to, size_t size)
{
    int error = reading->stream->read(reading->stream->context, reading->offset, to, size);
    reading->offset += size;
    return error == -ENODATA ? -EBADMSG : error;
}

static int read_frame(struct reading *reading, const ProtobufCMessageDescriptor *type, void *out)
{
    uint8_t head[BACKUP_FRAME_HEAD_BYTES];
    int error = read_bytes(reading, head, sizeof head);
    size_t size = error ? 0 : get_big_endian(head, 4);
    if (error || size > BACKUP_FRAME_BYTES_MAX)
        return error ? error : -EBADMSG;
    g_autofree uint8_t *body = g_malloc(size + 1);
    error = read_bytes(reading, body, size);
    if (error || checksum_seeded(body, size, size) != get_big_endian(head + 4, 8))
        return error ? error : -EBADMSG;
    *(void **)out = message_unpack(type, span_of(body, size));
    return *(void **)out ? 0 : -EBADMSG;
}

static int read_head(struct reading *reading, Pb__BackupHead **out)
{
    char magic[sizeof BACKUP_MAGIC - 1];
    int error = read_bytes(reading, magic, sizeof magic);
    if (error || memcmp(magic, BACKUP_MAGIC, sizeof magic) != 0)
        return error ? error : -EBADMSG;
    error = read_frame(reading, &pb__backup_head__descriptor, out);
    if (error)
        return error;
    return (*out)->format > BACKUP_FORMAT ? -EPROTO : (*out)->snapshot ? 0 : -EBADMSG;
}

typedef int page_visitor(struct client *client, const Pb__BackupPage *page);

struct measures {
    uint64_t pages, highest_ino;
};

/* With a `visit`, it has been measured before. */
static int read_all(struct client *client, const struct backup_stream *stream, page_visitor *visit,
                    struct measures *measures, Pb__BackupHead **head)
{
    struct reading reading = {stream};
    autofree_message(Pb__BackupHead) first = NULL;
    int error = read_head(&reading, &first);
    while (!error) {
        autofree_message(Pb__BackupPage) page = NULL;
        error = read_frame(&reading, &pb__backup_page__descriptor, &page);
        if (!error && (page->pages_before != reading.pages || page->step ||
                       page->partition >= first->partitions))
            error = -EBADMSG;
        if (error || page->last)
            break;
        struct key_fields key;
        for (size_t i = 0; !visit && i < page->n_items; i++)
            if (key_parse(span_of_field(page->items[i]->key), &key))
                measures->highest_ino = MAX(measures->highest_ino, key.id);
        error = visit ? visit(client, page) : 0;
        reading.pages++;
        if (visit && stream->progress)
            stream->progress(stream->context, reading.pages, measures->pages);
    }
    measures->pages = reading.pages;
    if (!error && head)
        *head = g_steal_pointer(&first);
    return error;
}

int backup_check(const struct backup_stream *stream, Pb__BackupHead **head)
{
    return read_all(NULL, stream, NULL, &(struct measures){0}, head);
}

/* ---- Changing the map ---- */

static struct admin admin_of_client(struct client *client)
{
    return (struct admin){client->env, client->config, client->rpc, client->router};
}

static int change_map(struct client *client, const Pb__Command *command)
{
    struct admin admin = admin_of_client(client);
    g_autofree char *why = NULL;
    return admin_change_map(&admin, command, env_after(client->env, PATIENCE_NS), &why);
}

static int set_setting(struct client *client, const char *key, const char *value)
{
    Pb__Setting setting = PB__SETTING__INIT;
    setting.key = (char *)key;
    setting.value = (char *)value;
    Pb__Command command = PB__COMMAND__INIT;
    command.kind_case = PB__COMMAND__KIND_SET_SETTING;
    command.set_setting = &setting;
    return change_map(client, &command);
}

/* An empty value removes the setting. */
static int inherit_set_stage(struct client *client, const char *value)
{
    return set_setting(client, SETTING_RESTORE, value);
}

/* ---- Chunkservers ---- */

static size_t count_absent(struct client *client, const Pb__BackupHead *head)
{
    size_t absent = 0;
    for (size_t i = 0; i < head->n_chunkservers; i++)
        absent += !map_chunkserver(router_map(client->router), head->chunkservers[i]);
    return absent;
}

/* Lets the backup's chunkservers in, and gives them time to come. Goes on without those that stay
 * away: they may have been removed since. */
static int inherit_chunkservers(struct client *client, const Pb__BackupHead *head,
                                struct restore_report *report)
{
    Pb__Inherit inherit = PB__INHERIT__INIT;
    inherit.foundings = head->foundings;
    inherit.n_foundings = head->n_foundings;
    inherit.least_epoch = head->epoch + EPOCHS_SINCE_MAX;
    if (head->map) {
        inherit.removed = head->map->removed;
        inherit.n_removed = head->map->n_removed;
        inherit.removed_names = head->map->removed_names;
        inherit.n_removed_names = head->map->n_removed_names;
    }
    Pb__Command command = PB__COMMAND__INIT;
    command.kind_case = PB__COMMAND__KIND_INHERIT;
    command.inherit = &inherit;
    int error = change_map(client, &command);
    uint64_t deadline_ns = env_after(client->env, PATIENCE_NS);
    while (!error && (report->absent_chunkservers = count_absent(client, head)) &&
           env_now(client->env) < deadline_ns) {
        router_refresh(client->router);
        error = fiber_sleep(client->env, POLL_NS);
    }
    return error;
}

static int ask_chunkservers(struct client *client, const struct rpc_method *method,
                            uint64_t timeout_ns, GArray *inquiries)
{
    const Pb__Map *map = router_map(client->router)->pb;
    for (size_t i = 0; i < map->n_chunkservers; i++)
        if (map->chunkservers[i]->up)
            inquiries_add(inquiries, map->chunkservers[i]->address, method, NULL);
    struct admin admin = admin_of_client(client);
    return inquiries_make(&admin, inquiries, timeout_ns);
}

/* Has each chunkserver report what it holds, since copies may have moved after the backup. One that
 * fails to reports by itself, later. */
static int inherit_copies(struct client *client)
{
    g_autoptr(GArray) inquiries = inquiries_create();
    return ask_chunkservers(client, &method_take_inventory, INVENTORY_PATIENCE_NS, inquiries);
}

/* ---- Named keys ---- */

static bool is_later(const Pb__Roster *roster, const Pb__Map *saved)
{
    return roster->founding == saved->founding ? roster->map_version > saved->version
                                               : !map_admits_founding(saved, roster->founding);
}

/* Gives the rosters from before the loss. They belong to the inquiries. */
static GPtrArray *list_rosters(const GArray *inquiries, uint64_t new_founding)
{
    GPtrArray *rosters = g_ptr_array_new();
    for (guint i = 0; i < inquiries->len; i++) {
        const Pb__Rosters *answer = g_array_index(inquiries, struct inquiry, i).reply.body;
        for (size_t r = 0; answer && r < answer->n_rosters; r++)
            if (answer->rosters[r]->founding != new_founding)
                g_ptr_array_add(rosters, answer->rosters[r]);
    }
    return rosters;
}

/* With no roster at all, nobody can tell that it was not. */
static bool may_be_revoked(const GPtrArray *rosters, const Pb__Map *saved, uint64_t key)
{
    for (guint i = 0; i < rosters->len; i++) {
        const Pb__Roster *roster = rosters->pdata[i];
        bool listed = false;
        for (size_t k = 0; k < roster->n_keys; k++)
            listed |= roster->keys[k] == key;
        if (!listed && is_later(roster, saved))
            return true;
    }
    return !rosters->len;
}

static int add_key(struct client *client, Pb__NamedKey *key)
{
    Pb__Command command = PB__COMMAND__INIT;
    command.kind_case = PB__COMMAND__KIND_ADD_KEY;
    command.add_key = key;
    int error = change_map(client, &command);
    return error == -EEXIST || error == -EBUSY ? 0 : error; /* a new key has taken its place */
}

static int inherit_keys(struct client *client, const Pb__Map *saved, struct restore_report *report)
{
    g_autoptr(GArray) inquiries = inquiries_create();
    int error =
        saved->n_keys ? ask_chunkservers(client, &method_rosters, PATIENCE_NS, inquiries) : 0;
    g_autoptr(GPtrArray) rosters =
        list_rosters(inquiries, router_map(client->router)->pb->founding);
    for (size_t i = 0; i < saved->n_keys && !error; i++) {
        if (!may_be_revoked(rosters, saved, saved->keys[i]->id))
            error = add_key(client, saved->keys[i]);
        report->keys_left_out += !map_key(router_map(client->router), saved->keys[i]->id);
    }
    return error;
}

/* ---- Settings and modes ---- */

/* Maintenance is for a short while, and would hold off the repair that may be needed now. */
static int inherit_mode(struct client *client, const Pb__Chunkserver *saved)
{
    if (saved->mode != PB__CHUNKSERVER_MODE__READ_ONLY &&
        saved->mode != PB__CHUNKSERVER_MODE__DRAINING)
        return 0;
    Pb__SetMode body = PB__SET_MODE__INIT;
    body.id = saved->id;
    body.mode = saved->mode;
    Pb__Command command = PB__COMMAND__INIT;
    command.kind_case = PB__COMMAND__KIND_SET_MODE;
    command.set_mode = &body;
    int error = change_map(client, &command);
    return error == -ENOENT ? 0 : error;
}

/* Brings back the settings, the chunkservers' modes, and the keys that were not revoked since. */
static int inherit_map(struct client *client, const Pb__Map *saved, struct restore_report *report)
{
    int error = 0;
    for (size_t i = 0; i < saved->n_settings && !error; i++)
        if (!g_str_equal(saved->settings[i]->key, SETTING_RESTORE))
            error = set_setting(client, saved->settings[i]->key, saved->settings[i]->value);
    for (size_t i = 0; i < saved->n_chunkservers && !error; i++)
        error = inherit_mode(client, saved->chunkservers[i]);
    return error ? error : inherit_keys(client, saved, report);
}

/* ---- Loading ---- */

static bool is_directory_record(const Pb__DumpItem *item)
{
    struct key_fields key;
    if (!key_parse(span_of_field(item->key), &key) || key.kind != KEY_INODE ||
        key.subkind != SUBKEY_RECORD)
        return false;
    autofree_message(Pb__Inode) inode =
        message_unpack(&pb__inode__descriptor, span_of_field(item->value));
    return inode && S_ISDIR(inode->mode);
}

static int load_items(struct client *client, const Pb__BackupPage *page, bool directories)
{
    Pb__BackupPage part = *page;
    g_autofree Pb__DumpItem **items = part.items = g_new(Pb__DumpItem *, page->n_items + 1);
    part.n_items = 0;
    part.n_slices = directories ? 0 : part.n_slices;
    for (size_t i = 0; i < page->n_items; i++)
        if (is_directory_record(page->items[i]) == directories)
            items[part.n_items++] = page->items[i];
    return part.n_items ? trees_call(client, &method_load, page->partition, &part, NULL) : 0;
}

static int load_directories(struct client *client, const Pb__BackupPage *page)
{
    return load_items(client, page, true);
}

/* As ever, a loan is recorded before any extent relies on it. */
static int load_the_rest(struct client *client, const Pb__BackupPage *page)
{
    g_autofree bool *sent = g_new0(bool, page->n_slices + 1);
    g_autofree Pb__Slice **slices = g_new(Pb__Slice *, page->n_slices + 1);
    for (size_t first = 0; first < page->n_slices; first++) {
        uint32_t lender = id_partition(page->slices[first]->id);
        if (sent[first] || lender == page->partition)
            continue;
        Pb__BackupPage loans = PB__BACKUP_PAGE__INIT;
        loans.partition = page->partition;
        loans.slices = slices;
        for (size_t i = first; i < page->n_slices; i++) {
            if (id_partition(page->slices[i]->id) == lender) {
                slices[loans.n_slices++] = page->slices[i];
                sent[i] = true;
            }
        }
        int error = trees_call(client, &method_load, lender, &loans, NULL);
        if (error)
            return error;
    }
    return load_items(client, page, false);
}

/* The catalog comes last, so that it lists no snapshot that some partition lacks. */
static int tell_all(struct client *client, const Pb__BackupHead *head, uint64_t highest_ino,
                    Pb__BackupPage__Step step)
{
    Pb__BackupPage request = PB__BACKUP_PAGE__INIT;
    request.step = step;
    request.highest_ino = highest_ino;
    g_autofree Pb__Snapshot **snapshots = request.snapshots =
        g_new(Pb__Snapshot *, head->n_older + 1);
    for (size_t i = 0; step == PB__BACKUP_PAGE__STEP__END && i < head->n_older; i++)
        snapshots[request.n_snapshots++] = head->older[i];
    snapshots[request.n_snapshots++] = head->snapshot;
    int error = 0;
    for (uint32_t i = 1; i <= head->partitions && !error; i++)
        error = trees_call(client, &method_load, (CATALOG_PARTITION + i) % head->partitions,
                           &request, NULL);
    return error;
}

static int load_catalog(struct client *client, const Pb__BackupHead *head)
{
    int error = 0;
    for (size_t i = 0; i < head->n_quotas && !error; i++) {
        Pb__SetQuotaRequest request = PB__SET_QUOTA_REQUEST__INIT;
        request.account = head->quotas[i];
        request.set_bytes = request.set_files = true;
        error = trees_call(client, &method_set_quota, CATALOG_PARTITION, &request, NULL);
    }
    for (size_t i = 0; i < head->n_schedules && !error; i++)
        error =
            trees_call(client, &method_set_schedule, CATALOG_PARTITION, head->schedules[i], NULL);
    return error;
}

/* Gives the last step but PAGE that the catalog's partition was sent, or 0. */
static int ask_step(struct client *client, uint64_t *step)
{
    struct key from = key_record(KEY_NUMBER, NUMBER_RESTORE_STEP);
    struct key to = key_subkind_end(KEY_NUMBER, NUMBER_RESTORE_STEP, SUBKEY_RECORD);
    Pb__DumpRequest request = PB__DUMP_REQUEST__INIT;
    request.from_key = field_of_span(key_span(&from));
    request.to_key = field_of_span(key_span(&to));
    autofree_message(Pb__DumpReply) dump = NULL;
    int error = trees_call(client, &method_dump, CATALOG_PARTITION, &request, &dump);
    bool has_one = !error && dump->n_items && dump->items[0]->value.len == sizeof *step;
    *step = has_one ? get_big_endian(dump->items[0]->value.data, sizeof *step) : 0;
    return error;
}

/* Gives -ERR_SUPERSEDED if there is nothing left to resume. */
static int begin(struct client *client, const Pb__BackupHead *head, uint64_t highest_ino,
                 bool resume)
{
    autofree_message(Pb__Inode) root = NULL;
    autofree_message(Pb__SnapshotList) list = NULL;
    uint64_t step;
    int error = trees_get_inode(client, ROOT_INO, &root);
    if (error || (error = snapshots_list(client, 0, &list)) || (error = ask_step(client, &step)))
        return error;
    const struct map *map = router_map(client->router);
    if (head->cluster_id != map->pb->cluster_id || head->partitions != map->pb->n_partitions)
        return -EXDEV;
    g_autofree char *which = g_strdup_printf("%" PRIu32 " of %" PRId64, head->snapshot->generation,
                                             head->snapshot->taken_ns);
    if (step && map_is_loading(map) && !g_str_equal(map_setting(map, SETTING_RESTORE), which))
        return -EBUSY;
    bool used = root->entry_count || list->n_snapshots;
    if (used && (!resume || !step))
        return -ENOTEMPTY;
    if (used && step == PB__BACKUP_PAGE__STEP__END && !map_is_loading(map))
        return -ERR_SUPERSEDED;
    error = inherit_set_stage(client, which);
    return error || used ? error
                         : tell_all(client, head, highest_ino, PB__BACKUP_PAGE__STEP__BEGIN);
}

int backup_restore(struct client *client, const struct backup_stream *stream, bool resume,
                   struct restore_report *report)
{
    *report = (struct restore_report){0};
    autofree_message(Pb__BackupHead) head = NULL;
    struct measures measures = {0};
    int error = read_all(client, stream, NULL, &measures, &head);
    if (error || (error = begin(client, head, measures.highest_ino, resume)))
        return error == -ERR_SUPERSEDED ? 0 : error;
    report->loaded = true;
    error = inherit_chunkservers(client, head, report);
    if (!error)
        error = read_all(client, stream, load_directories, &measures, NULL);
    if (!error)
        error = read_all(client, stream, load_the_rest, &measures, NULL);
    if (!error)
        error = load_catalog(client, head);
    if (!error)
        error = inherit_copies(client);
    if (!error)
        error = tell_all(client, head, measures.highest_ino, PB__BACKUP_PAGE__STEP__END);
    if (!error && head->map)
        error = inherit_map(client, head->map, report);
    return error ? error : inherit_set_stage(client, RESTORE_LOADED);
}

int backup_finish_restore(struct client *client)
{
    autofree_message(Pb__SnapshotList) list = NULL;
    int error = snapshots_list(client, ROOT_INO, &list); /* which brings the map up to date */
    if (error)
        return error;
    return map_is_loading(router_map(client->router)) ? -EBUSY : inherit_set_stage(client, "");
}
