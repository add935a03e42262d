/*
 * Puts the keys of a backup into a partition, and works out all else from them: usage, totals, the
 * owners of slices, errands. A key that is there already is left alone, so a page may come twice.
 */
#include <errno.h>
#include <sys/stat.h>

#include "metaserver/content/content.h"
#include "metaserver/trees/state.h"

static int load_inode(struct op *op, uint64_t ino, struct span value)
{
    Pb__Inode *inode = op_unpack(op, &pb__inode__descriptor, value);
    if (!inode || inode->ino != ino || !inode->nlink)
        return -EINVAL;
    inode->born = history_generation(op);
    if (ino != ROOT_INO)
        inode->version = 0; /* which makes it new */
    if (S_ISDIR(inode->mode) && inode->n_trees)
        errand_add(op, ERRAND_JOIN, 0, ino, NULL);
    inode_save(op, inode);
    return op_reserve_ino(op, ino);
}

static int load_item(struct op *op, const Pb__BackupPage *page, const Pb__DumpItem *item)
{
    struct key_fields fields;
    if (!key_parse(span_of_field(item->key), &fields) || fields.kind != KEY_INODE ||
        fields.version || id_partition(fields.id) != op->partition)
        return -EINVAL;
    struct key key = key_copy(span_of_field(item->key));
    struct span value = span_of_field(item->value), there;
    int error = op_get(op, &key, &there);
    if (fields.subkind == SUBKEY_RECORD && (error == -ENOENT || (!error && fields.id == ROOT_INO)))
        return load_inode(op, fields.id, value);
    if (error != -ENOENT)
        return error;
    op_put(op, &key, value);
    op_changes(op, lease_key_inode(fields.id));
    if (fields.subkind == SUBKEY_EXTENT)
        return content_load_extent(op, fields.id, value, page->slices, page->n_slices);
    if (fields.subkind != SUBKEY_ENTRY)
        return 0;
    op_changes(op, lease_key_name(fields.id, fields.name));
    op_changes(op, lease_key_listing(fields.id));
    const Pb__Entry *entry = op_unpack(op, &pb__entry__descriptor, value);
    return entry ? totals_count_directories(op, fields.id, S_ISDIR(entry->type)) : -EINVAL;
}

static int handle_load(struct op *op, const void *body)
{
    const Pb__BackupPage *page = body;
    op->past_quotas = true;
    op_need_disk(op);
    if (page->step != PB__BACKUP_PAGE__STEP__PAGE) {
        number_save(op, NUMBER_RESTORE_STEP, page->step);
        return 0;
    }
    uint64_t step;
    int error = number_load(op, NUMBER_RESTORE_STEP, &step);
    if (error || step != PB__BACKUP_PAGE__STEP__BEGIN) /* after END, files may have changed */
        return error ? error : step ? 0 : -ENOTEMPTY;
    error =
        page->n_items ? 0 : content_load_lent(op, page->partition, page->slices, page->n_slices);
    for (size_t i = 0; i < page->n_items && !error; i++)
        error = load_item(op, page, page->items[i]);
    return error;
}

void load_start(struct trees *trees)
{
    op_serve(trees->server, &method_load, handle_load);
}
