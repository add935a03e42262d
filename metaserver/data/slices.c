#include "metaserver/data/slices.h"

#include "metaserver/data/loans.h"
#include "metaserver/data/parked.h"

/* NULL unless the bytes are a well-formed record of copies. */
static Pb__Slice *slice_decode(struct op *op, struct span packed)
{
    Pb__Slice *slice = op_unpack(op, &pb__slice__descriptor, packed);
    return slice && layout_is_valid(slice) ? slice : NULL;
}

static struct key slice_key(const struct op *op, uint64_t id)
{
    return key_record(id_partition(id) == op->partition ? KEY_SLICE : KEY_BORROWED, id);
}

Pb__Slice *slice_new(struct op *op, uint64_t id)
{
    Pb__Slice *slice = op_new_message(op, &pb__slice__descriptor);
    slice->id = id;
    layout_init(slice, op_arena(op));
    return slice;
}

int slice_load(struct op *op, uint64_t id, Pb__Slice **out)
{
    struct key key = slice_key(op, id);
    struct span packed;
    int error = op_get(op, &key, &packed);
    if (error)
        return error;
    *out = slice_decode(op, packed);
    return *out ? 0 : -EIO;
}

void slice_save(struct op *op, Pb__Slice *slice)
{
    struct key key = slice_key(op, slice->id);
    if (slice->ticket) {
        if (slice->n_owners) {
            op_put_message(op, &key, slice);
        } else {
            op_delete(op, &key);
            loans_send_later(op, STORED_GIVE_BACK, slice);
        }
        return;
    }
    if (slice->writer || slice_is_used(slice)) {
        op_put_message(op, &key, slice);
    } else {
        op_delete(op, &key);
        if (slice->parked)
            op_fail(op, parked_drop(op, slice));
        struct holders holders = layout_holders(slice);
        for (size_t i = 0; i < holders.count; i++)
            garbage_add(op, holders.ids[i], slice->id);
    }
    content_of(op->engine)->hooks.slice_saved(op, slice);
}

struct page {
    struct op *op;
    GPtrArray *slices;
    size_t room;
    uint64_t last;
};

static bool add_to_page(void *context, struct span key, struct span value)
{
    struct page *page = context;
    struct key_fields fields;
    key_parse(key, &fields);
    page->last = fields.id;
    Pb__Slice *slice = slice_decode(page->op, value);
    if (slice)
        g_ptr_array_add(page->slices, slice);
    return --page->room > 0;
}

int slices_page(struct op *op, uint64_t *cursor, size_t limit, slice_visitor *visit, void *context)
{
    g_autoptr(GPtrArray) slices = g_ptr_array_new();
    struct page page = {op, slices, limit};
    struct key from = key_record(KEY_SLICE, *cursor), to = key_kind_end(KEY_SLICE);
    int error = op_scan(op, &from, &to, add_to_page, &page);
    if (error)
        return error;
    for (guint i = 0; i < slices->len; i++)
        visit(op, slices->pdata[i], context);
    *cursor = page.room ? 0 : page.last + 1;
    return 0;
}

void slice_seal(struct op *op, Pb__Slice *slice)
{
    struct key key = key_record(KEY_WRITING, slice->id);
    if (slice->writer)
        op_delete(op, &key);
    slice->writer = 0;
}

/* ---- Copies ---- */

enum holding slice_holding(const Pb__Slice *slice, uint64_t server)
{
    struct holders holders = layout_holders(slice);
    return holders_find(&holders, server);
}

void slice_set_holding(struct op *op, Pb__Slice *slice, uint64_t server, enum holding holding)
{
    struct holders holders = layout_holders(slice);
    slice->widened |= holders_find(&holders, server) == HOLDS_NOTHING;
    holders_set(&holders, server, holding);
    layout_set_holders(slice, &holders, op_arena(op));
}

Pb__SliceGrant *slice_grant(struct op *op, const Pb__Slice *slice, enum token_right right)
{
    struct token token = token_make(op->engine->config, slice->id, right, op->time_ns);
    return layout_grant(slice, router_map(op->engine->router), token, op_arena(op));
}

struct slice_ref slice_make_ref(struct op *op, const Pb__Slice *slice, enum token_right right)
{
    struct slice_ref ref;
    (void)slice_ref_of_grant(slice_grant(op, slice, right), &ref); /* Its user finds no holder. */
    return ref;
}

bool slice_raise_wanted(struct op *op, Pb__Slice *slice, uint32_t wanted)
{
    uint32_t usual = op->engine->config->copies, now = layout_wanted(slice);
    if ((wanted ? wanted : usual) <= (now ? now : usual))
        return false;
    layout_set_wanted(slice, wanted);
    return true;
}

/* ---- Owners ---- */

void slice_set_loan(struct op *op, Pb__Slice *slice, uint64_t ticket, bool is_lent)
{
    uint64_t *loans = op_alloc(op, (slice->n_loans + 1) * sizeof *loans);
    size_t kept = 0;
    for (size_t i = 0; i < slice->n_loans; i++)
        if (slice->loans[i] != ticket)
            loans[kept++] = slice->loans[i];
    if (is_lent)
        loans[kept++] = ticket;
    slice->loans = loans;
    slice->n_loans = kept;
}

static size_t find_owner(const Pb__Slice *slice, uint64_t ino)
{
    size_t index = 0;
    while (index < slice->n_owners && slice->owners[index]->ino != ino)
        index++;
    return index;
}

static void add_owner(struct op *op, Pb__Slice *slice, uint64_t ino)
{
    Pb__SliceOwner *owner = op_new_message(op, &pb__slice_owner__descriptor);
    owner->ino = ino;
    owner->from = UINT64_MAX;

    Pb__SliceOwner **owners = op_alloc(op, (slice->n_owners + 1) * sizeof(void *));
    for (size_t i = 0; i < slice->n_owners; i++)
        owners[i] = slice->owners[i];
    owners[slice->n_owners++] = owner;
    slice->owners = owners;
}

void slice_hold(struct op *op, Pb__Slice *slice, uint64_t ino, struct extent extent)
{
    size_t index = find_owner(slice, ino);
    if (index == slice->n_owners)
        add_owner(op, slice, ino);
    Pb__SliceOwner *owner = slice->owners[index];
    owner->bytes += extent.size;
    owner->from = MIN(owner->from, extent.offset);
    owner->to = MAX(owner->to, extent_end(extent));
    slice->length = MAX(slice->length, extent.slice_offset + extent.size);
}

static void slice_let_go(struct op *op, Pb__Slice *slice, uint64_t ino, struct extent extent)
{
    size_t index = find_owner(slice, ino);
    if (index == slice->n_owners || slice->owners[index]->bytes < extent.size) {
        log_error(op->engine->env, "slice %" G_GUINT64_FORMAT " has a wrong count; run rfs fsck",
                  slice->id);
        return;
    }
    slice->owners[index]->bytes -= extent.size;
    if (!slice->owners[index]->bytes)
        slice->owners[index] = slice->owners[--slice->n_owners];
}

static gint by_slice(gconstpointer a, gconstpointer b)
{
    return ids_compare(&((const struct extent *)a)->slice, &((const struct extent *)b)->slice);
}

typedef void slice_counter(struct op *op, Pb__Slice *slice, uint64_t ino, struct extent extent);

static int count_each(struct op *op, uint64_t ino, const GArray *extents, slice_counter *count)
{
    if (!extents->len)
        return 0;
    g_autoptr(GArray) sorted = g_array_copy((GArray *)extents);
    g_array_sort(sorted, by_slice);
    for (guint i = 0; i < sorted->len;) {
        uint64_t id = extent_at(sorted, i).slice;
        Pb__Slice *slice = NULL;
        int error = slice_load(op, id, &slice);
        if (error && error != -ENOENT) /* A file that has lost a record can still be removed. */
            return error;
        for (; i < sorted->len && extent_at(sorted, i).slice == id; i++)
            if (slice)
                count(op, slice, ino, extent_at(sorted, i));
        if (slice)
            slice_save(op, slice);
    }
    return 0;
}

int slices_hold(struct op *op, uint64_t ino, const GArray *extents)
{
    return count_each(op, ino, extents, slice_hold);
}

int slices_let_go(struct op *op, uint64_t ino, const GArray *extents)
{
    return count_each(op, ino, extents, slice_let_go);
}

int content_count_preimage(struct op *op, struct span record, bool is_kept)
{
    struct extent extent;
    if (!extent_decode(op_unpack(op, &pb__extent__descriptor, record), &extent))
        return -EIO;
    g_autoptr(GArray) one = g_array_append_val(extent_list_new(), extent);
    return count_each(op, OWNER_SNAPSHOTS, one, is_kept ? slice_hold : slice_let_go);
}
