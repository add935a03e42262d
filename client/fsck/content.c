/* A file's extents and its slices' owners are in its own partition, so memory follows the largest
 * of those, and the loans between them. */
#include "client/fsck/pass.h"

#include <inttypes.h>

#include "format/content.h"
#include "format/inode.pb-c.h"
#include "format/trees.h"
#include "slice/layout.h"
#include "slice/probe.h"

#define PROBE_SLICES 16384

struct file {
    uint64_t ino, version;
    uint64_t size, extent_count, stored_bytes, inline_size; /* as its inode has them */
    uint64_t extents, extent_bytes, inline_bytes, end;      /* as found */
    bool sweeping, provisional;
};

/* What one file points at in one slice. */
struct use {
    uint64_t slice, ino;
    uint64_t bytes, owned_bytes; /* by its extents and undo records; by the slice's record */
    uint64_t reach;              /* the furthest offset in the slice */
};

struct slice {
    uint64_t id;
    Pb__Slice *record; /* or NULL */
    bool listed_as_open, provisional;
    uint64_t parked_bytes; /* that its pieces have, from its start and without a gap */
    bool has_pieces, listed_as_parked;
};

/* Either side may have a loan that the other lacks while it is being made or given back. */
struct loan {
    uint64_t hash, slice, user;
    bool lent, borrowed, unsettled;
};

struct content_check {
    GHashTable *loans;
    struct pass *pass;
    struct slice_client *client;
    GHashTable *files, *slices; /* by id */
    GHashTable *uses;           /* a set */
};

static guint hash_use(gconstpointer key)
{
    const struct use *use = key;
    return (guint)((use->slice >> 16) * 31 + (use->ino >> 16));
}

static gboolean same_use(gconstpointer left, gconstpointer right)
{
    const struct use *a = left, *b = right;
    return a->slice == b->slice && a->ino == b->ino;
}

static void slice_free(void *slice)
{
    message_free(((struct slice *)slice)->record);
    g_free(slice);
}

struct content_check *content_check_create(struct pass *pass)
{
    struct content_check *check = g_new(struct content_check, 1);
    *check = (struct content_check){
        .pass = pass,
        .loans = pass_table(),
        .client = slice_client_create(pass->env, pass->rpc, pass->router, NULL),
        .files = pass_table(),
        .slices = g_hash_table_new_full(hash_number, g_int64_equal, NULL, slice_free),
        .uses = g_hash_table_new_full(hash_use, same_use, g_free, NULL),
    };
    return check;
}

void content_check_destroy(struct content_check *check)
{
    slice_client_destroy(check->client);
    g_hash_table_destroy(check->files);
    g_hash_table_destroy(check->slices);
    g_hash_table_destroy(check->uses);
    g_hash_table_destroy(check->loans);
    g_free(check);
}

static struct file *file_of(struct content_check *check, uint64_t ino)
{
    return pass_find_or_add(check->files, ino, sizeof(struct file));
}

static struct slice *slice_of(struct content_check *check, uint64_t id)
{
    return pass_find_or_add(check->slices, id, sizeof(struct slice));
}

static struct use *use_of(struct content_check *check, uint64_t slice, uint64_t ino)
{
    struct use key = {slice, ino}, *use = g_hash_table_lookup(check->uses, &key);
    if (!use)
        g_hash_table_add(check->uses, use = g_memdup2(&key, sizeof key));
    return use;
}

static void G_GNUC_PRINTF(3, 4)
    report_file(struct content_check *check, const struct file *file, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *text = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    pass_report(check->pass, file->ino, file->version, "%s%s",
                file->ino == OWNER_SNAPSHOTS ? "a file that only a snapshot or a loan keeps " : "",
                text);
}

static struct loan *loan_of(struct content_check *check, uint64_t slice, uint64_t ticket)
{
    uint64_t both[] = {slice, ticket};
    struct loan *loan = pass_find_or_add(check->loans, checksum(both, sizeof both), sizeof *loan);
    loan->slice = slice;
    return loan;
}

/* ---- Reading the keys ---- */

static void add_inode(struct content_check *check, uint64_t ino, struct span value)
{
    autofree_message(Pb__Inode) inode = message_unpack(&pb__inode__descriptor, value);
    if (inode && (inode->data_version || inode->extent_count || inode->stored_bytes))
        *file_of(check, ino) = (struct file){
            ino,
            inode->version,
            inode->size,
            inode->extent_count,
            inode->stored_bytes,
            inode->inline_size,
        };
}

static void add_extent(struct content_check *check, const struct key_fields *key, struct span value)
{
    struct file *file = file_of(check, key->id);
    autofree_message(Pb__Extent) record = message_unpack(&pb__extent__descriptor, value);
    struct extent extent;
    if (!record || !extent_decode(record, &extent) || extent_end(extent) != key->number) {
        report_file(check, file, "has a damaged extent that ends at %" PRIu64, key->number);
        return;
    }
    if (extent.offset < file->end)
        report_file(check, file, "has extents that overlap at %" PRIu64, extent.offset);
    file->end = extent_end(extent);
    file->extents++;
    file->extent_bytes += extent.size;
    struct use *use = use_of(check, extent.slice, key->id);
    use->bytes += extent.size;
    use->reach = MAX(use->reach, extent.slice_offset + extent.size);
}

static void add_undo(struct content_check *check, uint64_t ino, struct span value)
{
    struct file *file = file_of(check, ino);
    autofree_message(Pb__Undo) undo = message_unpack(&pb__undo__descriptor, value);
    if (!undo) {
        report_file(check, file, "has a damaged undo record");
        return;
    }
    file->provisional = slice_of(check, undo->slice)->provisional = true;
    for (size_t i = 0; i < undo->n_covered; i++)
        use_of(check, undo->covered[i]->slice, ino)->bytes += undo->covered[i]->size;
}

static void add_unfinished(struct content_check *check, uint64_t ino, struct span value)
{
    autofree_message(Pb__Unfinished) unfinished =
        message_unpack(&pb__unfinished__descriptor, value);
    file_of(check, ino)->sweeping = unfinished && unfinished->sweep;
}

static void add_slice(struct content_check *check, uint64_t id, struct span value)
{
    autofree_message(Pb__Slice) record = message_unpack(&pb__slice__descriptor, value);
    if (!record || record->id != id || !layout_is_valid(record)) {
        pass_report(check->pass, 0, 0, "slice %" PRIx64 " has a damaged record", id);
        return;
    }
    for (size_t i = 0; i < record->n_owners; i++)
        use_of(check, id, record->owners[i]->ino)->owned_bytes += record->owners[i]->bytes;
    for (size_t i = 0; i < record->n_loans; i++)
        loan_of(check, id, record->loans[i])->lent = true;
    if (record->ticket) {
        struct loan *loan = loan_of(check, id, record->ticket);
        loan->borrowed = true;
        loan->user = record->n_owners ? record->owners[0]->ino : 0;
    }
    struct slice *slice = slice_of(check, id);
    message_free(slice->record);
    slice->record = g_steal_pointer(&record);
}

static void add_preimage_extent(struct content_check *check, struct span value)
{
    autofree_message(Pb__Preimage) preimage = message_unpack(&pb__preimage__descriptor, value);
    if (!preimage || preimage->absent)
        return;
    autofree_message(Pb__Extent) extent =
        message_unpack(&pb__extent__descriptor, span_of_field(preimage->value));
    if (extent)
        use_of(check, extent->slice, OWNER_SNAPSHOTS)->bytes += extent->size;
}

static void add_loan_task(struct content_check *check, struct span value)
{
    autofree_message(Pb__Loan) loan = message_unpack(&pb__loan__descriptor, value);
    if (loan)
        loan_of(check, loan->slice, loan->ticket)->unsettled = true;
}

static void add_piece(struct content_check *check, const struct key_fields *key, struct span value)
{
    struct slice *slice = slice_of(check, key->id);
    slice->has_pieces = true;
    if (slice->parked_bytes + value.size == key->number)
        slice->parked_bytes = key->number;
}

void content_check_key(struct content_check *check, const struct key_fields *key, struct span value)
{
    bool is_record = key->subkind == SUBKEY_RECORD;
    if (key->kind == KEY_INODE && is_record)
        add_inode(check, key->id, value);
    else if (key->kind == KEY_INODE && key->subkind == SUBKEY_INLINE)
        file_of(check, key->id)->inline_bytes = value.size;
    else if (key->kind == KEY_INODE && key->subkind == SUBKEY_EXTENT)
        add_extent(check, key, value);
    else if (key->kind == KEY_PROVISIONAL)
        (is_record ? add_unfinished : add_undo)(check, key->id, value);
    else if (key->kind == KEY_PREIMAGE && key->subkind == SUBKEY_EXTENT)
        add_preimage_extent(check, value);
    else if (key->kind == KEY_TASK && (key->id >> STORED_KIND_SHIFT == STORED_CHECK_LOAN ||
                                       key->id >> STORED_KIND_SHIFT == STORED_GIVE_BACK))
        add_loan_task(check, value);
    else if ((key->kind == KEY_SLICE || key->kind == KEY_BORROWED) && is_record)
        add_slice(check, key->id, value);
    else if (key->kind == KEY_WRITING)
        slice_of(check, key->id)->listed_as_open = true;
    else if (key->kind == KEY_PARKED)
        add_piece(check, key, value);
    else if (key->kind == KEY_TASK && key->id >> STORED_KIND_SHIFT == STORED_UNPARK)
        slice_of(check, key->number)->listed_as_parked = true;
}

/* ---- Judging the records. Figures in the text keep a changing file from being blamed. ---- */

static void judge_file(gpointer key, gpointer value, gpointer context)
{
    struct content_check *check = context;
    const struct file *file = value;
    if (file->extents != file->extent_count)
        report_file(check, file, "counts %" PRIu64 " extents but has %" PRIu64, file->extent_count,
                    file->extents);
    if (file->extent_bytes + file->inline_bytes != file->stored_bytes)
        report_file(check, file, "counts %" PRIu64 " stored bytes but has %" PRIu64,
                    file->stored_bytes, file->extent_bytes + file->inline_bytes);
    if (file->inline_bytes != file->inline_size)
        report_file(check, file, "counts %" PRIu64 " inline bytes but has %" PRIu64,
                    file->inline_size, file->inline_bytes);
    if (file->inline_bytes > file->size || (file->end > file->size && !file->sweeping))
        report_file(check, file, "has data beyond its size of %" PRIu64, file->size);
}

static void judge_use(gpointer key, gpointer value, gpointer context)
{
    struct content_check *check = context;
    const struct use *use = key;
    const struct file *file = file_of(check, use->ino);
    const struct slice *slice = slice_of(check, use->slice);
    const Pb__Slice *record = slice->record;
    if (!record)
        report_file(check, file, "has lost data: slice %" PRIx64 " has no record", use->slice);
    else if (record->parked && slice->parked_bytes != record->length)
        report_file(check, file,
                    "has lost data: slice %" PRIx64 " has %" PRIu64 " of %" PRIu64 " parked bytes",
                    use->slice, slice->parked_bytes, record->length);
    else if (use->bytes != use->owned_bytes)
        report_file(check, file,
                    "uses %" PRIu64 " bytes of slice %" PRIx64 ", whose record says %" PRIu64,
                    use->bytes, use->slice, use->owned_bytes);
    else if (use->reach > record->length && !file->provisional && !record->ticket)
        report_file(check, file, "reaches to %" PRIu64 " in slice %" PRIx64 ", beyond its end",
                    use->reach, use->slice);
}

static void judge_slice(gpointer key, gpointer value, gpointer context)
{
    struct content_check *check = context;
    const struct slice *slice = value;
    const Pb__Slice *record = slice->record;
    if (record && !record->writer && !record->n_owners && !record->n_loans)
        pass_report(check->pass, 0, 0, "slice %" PRIx64 " is kept, but nothing uses it", slice->id);
    if (slice->listed_as_open != (record && record->writer))
        pass_report(check->pass, 0, 0, "slice %" PRIx64 " is %s", slice->id,
                    slice->listed_as_open ? "listed as open, but has no writer"
                                          : "open, but not listed as that");
    bool is_parked = record && record->parked;
    if (is_parked ? !slice->listed_as_parked : slice->listed_as_parked || slice->has_pieces)
        pass_report(check->pass, 0, 0, "slice %" PRIx64 " is %s", slice->id,
                    is_parked ? "parked, but not listed as that"
                              : "not parked, but has keys as if it were");
}

/* ---- Judging the copies ---- */

/* NULL if the slice has all its copies. The caller frees it. */
static char *fault_of_copies(const struct content_check *check, const struct probe *probe,
                             const Pb__Slice *record)
{
    uint32_t good = 0, damaged = 0, silent = 0;
    uint32_t wanted = layout_wanted(record) ?: router_config(check->pass->router)->copies;
    struct holders holders = layout_holders(record);
    for (size_t i = 0; i < holders.count; i++) {
        uint64_t server = holders.ids[i];
        struct copy_state state = probe_answer(probe, server, record->id);
        good += state.answered && !state.damaged && state.length >= record->length;
        damaged += state.damaged;
        silent += !state.answered && map_chunkserver(router_map(check->pass->router), server);
    }
    if (!good)
        return g_strdup(silent    ? "has data with no good copy on any chunkserver that answers"
                        : damaged ? "has data that is damaged in every copy"
                                  : "has lost data: no chunkserver holds it");
    /* One that a writer has begun with too few copies gets the others in a moment. */
    bool has_servers = wanted <= router_map(check->pass->router)->pb->n_chunkservers;
    if (good >= wanted || (record->writer && has_servers && good == holders.count))
        return NULL;
    return g_strdup_printf("is short of copies: some of its data has %u of %u", good, wanted);
}

static void judge_copies(struct content_check *check, Pb__Slice *const *records, size_t count)
{
    struct pass *pass = check->pass;
    g_autoptr(slice_probe) probe = probe_create();
    for (size_t i = 0; i < count; i++) {
        struct holders holders = layout_holders(records[i]);
        for (size_t holder = 0; holder < holders.count; holder++)
            probe_ask(probe, holders.ids[holder], records[i]->id);
    }
    probe_run(probe, pass->env, check->client, router_map(pass->router), false);

    for (size_t i = 0; i < count; i++) {
        g_autofree char *fault = fault_of_copies(check, probe, records[i]);
        if (fault && !records[i]->n_owners)
            report_file(check, file_of(check, OWNER_SNAPSHOTS), "%s", fault);
        for (size_t owner = 0; fault && owner < records[i]->n_owners; owner++)
            report_file(check, file_of(check, records[i]->owners[owner]->ino), "%s", fault);
    }
}

/* One that is not yet settled may lack copies for a moment, but some should be on record. */
static bool is_worth_probing(const struct content_check *check, const struct slice *slice)
{
    const Pb__Slice *record = slice->record;
    if (!record || record->ticket || record->parked || (!record->n_owners && !record->n_loans))
        return false;
    struct holders holders = layout_holders(record);
    for (size_t i = 0; slice->provisional && i < holders.whole; i++)
        if (map_chunkserver(router_map(check->pass->router), holders.ids[i]))
            return false;
    return true;
}

void content_check_end_partition(struct content_check *check)
{
    g_hash_table_foreach(check->files, judge_file, check);
    g_hash_table_foreach(check->uses, judge_use, check);
    g_hash_table_foreach(check->slices, judge_slice, check);

    g_autoptr(GPtrArray) records = g_ptr_array_new();
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, check->slices);
    for (struct slice *slice; g_hash_table_iter_next(&iterator, NULL, (void **)&slice);)
        if (is_worth_probing(check, slice))
            g_ptr_array_add(records, slice->record);
    for (guint done = 0; done < records->len; done += PROBE_SLICES)
        judge_copies(check, (Pb__Slice **)records->pdata + done,
                     MIN(records->len - done, PROBE_SLICES));

    g_hash_table_remove_all(check->files);
    g_hash_table_remove_all(check->uses);
    g_hash_table_remove_all(check->slices);
}

static void judge_loan(gpointer key, gpointer value, gpointer context)
{
    struct content_check *check = context;
    const struct loan *loan = value;
    if (loan->borrowed && !loan->lent)
        report_file(check, &(struct file){loan->user},
                    "shares slice %" PRIx64 ", whose record does not know of that", loan->slice);
    if (loan->lent && !loan->borrowed && !loan->unsettled)
        pass_report(check->pass, 0, 0,
                    "slice %" PRIx64 " is kept for a partition that does not use it", loan->slice);
}

void content_check_end(struct content_check *check)
{
    g_hash_table_foreach(check->loans, judge_loan, check);
}
