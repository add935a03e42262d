/*
 * Puts the keys of a backup into a partition, and works out all else from them: usage, totals, the
 * owners of slices, tasks. A key that is there already is left alone, so a page may come twice.
 */
#include "metaserver/leases/sessions.h"
#include "metaserver/trees/state.h"

static int load_inode(struct op *op, uint64_t ino, struct span value)
{
    Pb__Inode *inode = op_unpack(op, &pb__inode__descriptor, value);
    if (!inode || inode->ino != ino || !inode->nlink)
        return -EINVAL;
    inode->born = MIN(inode->born, op_generation(op));
    inode->expiring = inode->draft; /* a hidden directory goes; any other can still be renewed */
    if (inode->draft) {
        struct key orphan = key_record(KEY_ORPHAN, ino);
        op_put(op, &orphan, span_of(NULL, 0));
        orphans_note(sessions_of(op->engine), ino);
        inode->expires_sec = 1;
    }
    if (ino != ROOT_INO)
        inode->version = 0; /* which makes it new */
    if (S_ISDIR(inode->mode) && inode->n_trees)
        task_store(op, STORED_JOIN, 0, ino, NULL);
    inode_save(op, inode);
    return op_reserve_ino(op, ino);
}

static int load_preimage(struct op *op, const Pb__BackupPage *page, const struct key_fields *fields,
                         struct span value)
{
    const Pb__Preimage *preimage = op_unpack(op, &pb__preimage__descriptor, value);
    int error = preimage ? op_reserve_ino(op, fields->id) : -EINVAL;
    if (error || preimage->absent || fields->subkind != SUBKEY_EXTENT)
        return error;
    return content_load_extent(op, OWNER_SNAPSHOTS, span_of_field(preimage->value), page->slices,
                               page->n_slices);
}

static int load_item(struct op *op, const Pb__BackupPage *page, const Pb__DumpItem *item)
{
    struct key_fields fields;
    if (!key_parse(span_of_field(item->key), &fields) ||
        fields.kind != (fields.version ? KEY_PREIMAGE : KEY_INODE) ||
        id_partition(fields.id) != op->partition)
        return -EINVAL;
    struct key key = key_copy(span_of_field(item->key));
    struct span value = span_of_field(item->value), there;
    int error = op_get(op, &key, &there);
    if (!fields.version && fields.subkind == SUBKEY_RECORD &&
        (error == -ENOENT || (!error && fields.id == ROOT_INO)))
        return load_inode(op, fields.id, value);
    if (error != -ENOENT)
        return error;
    op_put(op, &key, value);
    if (fields.version)
        return load_preimage(op, page, &fields, value);
    op_changes(op, lease_key_inode(fields.id));
    if (fields.subkind == SUBKEY_XATTRS)
        op_changes(op, lease_key_rights(fields.id));
    if (fields.subkind == SUBKEY_EXTENT)
        return content_load_extent(op, fields.id, value, page->slices, page->n_slices);
    if (fields.subkind != SUBKEY_ENTRY)
        return 0;
    op_changes(op, lease_key_name(fields.id, fields.name));
    op_changes(op, lease_key_listing(fields.id));
    const Pb__Entry *entry = op_unpack(op, &pb__entry__descriptor, value);
    return entry ? totals_count_directories(op, fields.id, S_ISDIR(entry->type)) : -EINVAL;
}

/* The snapshots come at the end, or loading the live keys would make preimages for them. */
static int take_step(struct op *op, const Pb__BackupPage *page, uint64_t last_step)
{
    uint32_t generation = 0;
    for (size_t i = 0; i < page->n_snapshots; i++) {
        const Pb__Snapshot *snapshot = page->snapshots[i];
        if (snapshot->generation <= generation || snapshot->generation > GENERATION_MAX ||
            snapshot->held_through)
            return -EINVAL;
        generation = snapshot->generation;
    }
    bool ends =
        page->step == PB__BACKUP_PAGE__STEP__END && last_step == PB__BACKUP_PAGE__STEP__BEGIN;
    size_t count = ends ? page->n_snapshots : 0;
    number_save(op, NUMBER_RESTORE_STEP, page->step);
    freeze_restore(op, generation, page->snapshots, count);
    op_fail(op, op_reserve_handed_ino(op, page->highest_ino));
    return op->partition == CATALOG_PARTITION ? snapshots_restore(op, page->snapshots, count) : 0;
}

int handle_load(struct op *op, const void *body)
{
    const Pb__BackupPage *page = body;
    op->past_quotas = true;
    op_need_disk(op);
    uint64_t step;
    int error = number_load(op, NUMBER_RESTORE_STEP, &step);
    if (!error && page->step != PB__BACKUP_PAGE__STEP__PAGE)
        return take_step(op, page, step);
    if (error || step != PB__BACKUP_PAGE__STEP__BEGIN) /* after END, files may have changed */
        return error ? error : step ? 0 : -ENOTEMPTY;
    error =
        page->n_items ? 0 : content_load_lent(op, page->partition, page->slices, page->n_slices);
    for (size_t i = 0; i < page->n_items && !error; i++)
        error = load_item(op, page, page->items[i]);
    return error;
}
