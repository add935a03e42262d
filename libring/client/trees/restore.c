/*
 * Reads a backup three times: to check it, to load the directories' records, and to load the rest.
 * A change of totals is passed up at once, so every directory must be there before any file is.
 */
#include "client/trees/backup.h"

#include "client/admin/admin.h"
#include "client/view/table.h"
#include "wire/keys.h"

#define EPOCHS_SINCE_MAX (UINT64_C(1) << 32) /* more than can have passed since a backup */
#define JOIN_WITHIN_NS SECONDS(30)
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

/* `visit` may be NULL. Gives the number of pages. */
static int read_all(struct client *client, const struct backup_stream *stream, page_visitor *visit,
                    uint64_t *pages, Pb__BackupHead **head)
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
        error = visit ? visit(client, page) : 0;
        reading.pages++;
        if (visit && stream->progress)
            stream->progress(stream->context, reading.pages, *pages);
    }
    *pages = reading.pages;
    if (!error && head)
        *head = g_steal_pointer(&first);
    return error;
}

int backup_check(const struct backup_stream *stream, Pb__BackupHead **head)
{
    uint64_t pages;
    return read_all(NULL, stream, NULL, &pages, head);
}

/* ---- Loading ---- */

static bool is_directory_record(const Pb__DumpItem *item)
{
    struct key_fields key;
    if (!key_parse(span_of_field(item->key), &key) || key.subkind != SUBKEY_RECORD)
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

static int tell_all(struct client *client, const Pb__BackupHead *head, Pb__BackupPage__Step step)
{
    Pb__BackupPage request = PB__BACKUP_PAGE__INIT;
    request.step = step;
    int error = 0;
    for (uint32_t partition = 0; partition < head->partitions && !error; partition++)
        error = trees_call(client, &method_load, partition, &request, NULL);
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

static bool all_have_joined(struct client *client, const Pb__BackupHead *head)
{
    for (size_t i = 0; i < head->n_chunkservers; i++)
        if (!map_chunkserver(router_map(client->router), head->chunkservers[i]))
            return false;
    return true;
}

/* Goes on without those that stay away: they may have been removed since. */
static int take_over_chunkservers(struct client *client, const Pb__BackupHead *head)
{
    Pb__Inherit inherit = PB__INHERIT__INIT;
    inherit.foundings = head->foundings;
    inherit.n_foundings = head->n_foundings;
    inherit.least_epoch = head->epoch + EPOCHS_SINCE_MAX;
    Pb__Command command = PB__COMMAND__INIT;
    command.kind_case = PB__COMMAND__KIND_INHERIT;
    command.inherit = &inherit;
    struct admin admin = {client->env, client->config, client->rpc, client->router};
    g_autofree char *why = NULL;
    int error = admin_change_map(&admin, &command, env_after(client->env, JOIN_WITHIN_NS), &why);
    uint64_t deadline_ns = env_after(client->env, JOIN_WITHIN_NS);
    while (!error && !all_have_joined(client, head) && env_now(client->env) < deadline_ns) {
        router_refresh(client->router);
        error = fiber_sleep(client->env, POLL_NS);
    }
    return error;
}

int backup_restore(struct client *client, const struct backup_stream *stream, bool resume)
{
    autofree_message(Pb__BackupHead) head = NULL;
    autofree_message(Pb__Inode) root = NULL;
    uint64_t pages;
    int error = read_all(client, stream, NULL, &pages, &head);
    if (error || (error = trees_get_inode(client, ROOT_INO, &root)))
        return error;
    const Pb__Map *map = router_map(client->router)->pb;
    if (head->cluster_id != map->cluster_id || head->partitions != map->n_partitions)
        return -EXDEV;
    if (root->entry_count && !resume)
        return -ENOTEMPTY;
    /* An empty page is refused unless a restore has begun. */
    error =
        tell_all(client, head,
                 root->entry_count ? PB__BACKUP_PAGE__STEP__PAGE : PB__BACKUP_PAGE__STEP__BEGIN);
    if (!error)
        error = take_over_chunkservers(client, head);
    if (!error)
        error = read_all(client, stream, load_directories, &pages, NULL);
    if (!error)
        error = read_all(client, stream, load_the_rest, &pages, NULL);
    if (!error)
        error = load_catalog(client, head);
    return error ? error : tell_all(client, head, PB__BACKUP_PAGE__STEP__END);
}
