#include "metaserver/namespace/plan.h"

/* Each keeps one request from holding up the others. */
#define PAGE_ENTRIES_MAX 1024
#define PAGE_BYTES_MAX MIB

/* A directory that has been removed can still be read: it is empty. */
static int load_directory(struct op *op, uint64_t ino, Pb__Inode **out)
{
    int error = inode_load(op, ino, out);
    return error || S_ISDIR((*out)->mode) ? error : -ENOTDIR;
}

static Pb__Dirent *new_dirent(struct op *op, struct span name, const Pb__Entry *entry)
{
    Pb__Dirent *dirent = op_new_message(op, &pb__dirent__descriptor);
    dirent->name = field_of_span(name);
    dirent->ino = entry->ino;
    dirent->type = entry->type;
    return dirent;
}

/* Leases the name, and adds the inode if that takes no wait. */
static int fill_dirent(struct op *op, uint64_t directory, Pb__Dirent *dirent, bool with_content)
{
    dirent->leased = op_grant(op, lease_key_name(directory, span_of_field(dirent->name)));
    if (!dirent->ino || id_partition(dirent->ino) != op->partition || op_is_locked(op, dirent->ino))
        return 0;
    Pb__Inode *inode;
    int error = inode_load(op, dirent->ino, &inode);
    if (error)
        return error == -ESTALE ? -EIO : error;
    return inode_describe(op, inode, with_content, &dirent->attr);
}

struct page {
    struct op *op;
    Pb__Listing *listing;
    size_t limit;
    uint64_t last_cookie;
    int error;
};

static bool add_to_page(void *context, struct span key, struct span value)
{
    struct page *page = context;
    Pb__Listing *listing = page->listing;
    struct key_fields fields;
    const Pb__Entry *entry = op_unpack(page->op, &pb__entry__descriptor, value);
    if (!key_parse(key, &fields) || !entry) {
        page->error = -EIO;
        return false;
    }
    if (listing->n_entries == page->limit) {
        /* The next page starts after a cookie, so names that share one must stay together. */
        if (fields.number == page->last_cookie && listing->n_entries > 1)
            listing->n_entries--;
        listing->at_end = false;
        return false;
    }
    page->last_cookie = fields.number;
    listing->entries[listing->n_entries++] =
        new_dirent(page->op, op_copy(page->op, fields.name), entry);
    return listing->n_entries < page->listing->directory->inode->entry_count;
}

static int read_page(struct op *op, Pb__Inode *directory, uint64_t after_cookie, size_t limit,
                     Pb__Listing **out)
{
    Pb__Listing *listing = *out = op_new_message(op, &pb__listing__descriptor);
    listing->entries = op_alloc(op, limit * sizeof(Pb__Dirent *));
    listing->at_end = true;
    listing->leased = op_grant(op, lease_key_listing(directory->ino));
    int error = inode_describe(op, directory, false, &listing->directory);
    if (error || !directory->entry_count || after_cookie >= INT64_MAX)
        return error;

    struct page page = {.op = op, .listing = listing, .limit = limit};
    struct key from = key_numbered(KEY_INODE, directory->ino, SUBKEY_ENTRY, after_cookie + 1);
    struct key to = key_subkind_end(KEY_INODE, directory->ino, SUBKEY_ENTRY);
    error = op_scan(op, &from, &to, add_to_page, &page);
    return error ? error : page.error;
}

int handle_lookup(struct op *op, const void *body)
{
    const Pb__LookupRequest *request = body;
    struct span name = span_of_field(request->name);
    Pb__Inode *directory;
    Pb__Entry entry;
    int error = request->directory ? load_directory(op, request->directory, &directory)
                                   : inode_load_by_path(op, request->path_hash, &directory);
    if (!error)
        error = entry_load(op, directory->ino, name, &entry);
    if (error)
        return error;

    Pb__LookupReply reply = PB__LOOKUP_REPLY__INIT;
    reply.entry = new_dirent(op, name, &entry);
    error = fill_dirent(op, directory->ino, reply.entry, request->with_content);
    if (!error && !entry.ino &&
        directory->entry_count < MIN(request->listing_below, PAGE_ENTRIES_MAX) &&
        op_grant(op, lease_key_listing(directory->ino)))
        error = read_page(op, directory, 0, directory->entry_count, &reply.listing);
    if (!error && !request->directory)
        error = inode_describe(op, directory, false, &reply.directory);
    if (!error)
        op_reply(op, &reply);
    return error;
}

int handle_list(struct op *op, const void *body)
{
    const Pb__ListRequest *request = body;
    size_t limit = request->limit ? MIN(request->limit, PAGE_ENTRIES_MAX) : PAGE_ENTRIES_MAX;
    Pb__Inode *directory;
    Pb__Listing *listing;
    int error = load_directory(op, request->directory, &directory);
    if (!error)
        error = read_page(op, directory, request->after_cookie, limit, &listing);

    size_t content_bytes = 0;
    for (size_t i = 0; !error && request->with_attrs && i < listing->n_entries; i++) {
        Pb__Dirent *dirent = listing->entries[i];
        error = fill_dirent(op, directory->ino, dirent,
                            request->with_content && content_bytes < PAGE_BYTES_MAX);
        content_bytes += dirent->attr ? dirent->attr->content.len : 0;
    }
    if (!error)
        op_reply(op, listing);
    return error;
}

int handle_getattr(struct op *op, const void *body)
{
    const Pb__GetAttrRequest *request = body;
    Pb__Inode *inode;
    Pb__Attr *attr;
    int error = inode_load(op, request->ino, &inode);
    if (!error)
        error = inode_describe(op, inode, request->with_content, &attr);
    if (!error)
        op_reply(op, attr);
    return error;
}

int handle_getxattrs(struct op *op, const void *body)
{
    const Pb__GetXattrsRequest *request = body;
    Pb__GetXattrsReply reply = PB__GET_XATTRS_REPLY__INIT;
    Pb__Inode *inode;
    int error = inode_load(op, request->ino, &inode) ?: inode_load_xattrs(op, inode, &reply.xattrs);
    if (!error)
        error = inode_describe(op, inode, false, &reply.attr);
    if (!error)
        op_reply(op, &reply);
    return error;
}

struct dump {
    struct op *op;
    Pb__DumpReply reply;
    size_t bytes;
};

static bool add_to_dump(void *context, struct span key, struct span value)
{
    struct dump *dump = context;
    if (dump->reply.n_items == PAGE_ENTRIES_MAX || dump->bytes >= PAGE_BYTES_MAX) {
        dump->reply.at_end = false;
        return false;
    }
    Pb__DumpItem *item = op_new_message(dump->op, &pb__dump_item__descriptor);
    item->key = field_of_span(op_copy(dump->op, key));
    item->value = field_of_span(op_copy(dump->op, value));
    dump->reply.items[dump->reply.n_items++] = item;
    dump->bytes += key.size + value.size;
    return true;
}

static int read_bound(ProtobufCBinaryData field, struct key *out)
{
    if (field.len > sizeof out->bytes)
        return -EINVAL;
    if (field.len) {
        memcpy(out->bytes, field.data, field.len);
        out->size = field.len;
    }
    return 0;
}

int handle_dump(struct op *op, const void *body)
{
    const Pb__DumpRequest *request = body;
    struct key from = {0}, to = {.size = 1, .bytes = {0xff}};
    if (read_bound(request->from_key, &from) || read_bound(request->to_key, &to))
        return -EINVAL;

    struct dump dump = {op, PB__DUMP_REPLY__INIT, 0};
    dump.reply.items = op_alloc(op, PAGE_ENTRIES_MAX * sizeof(Pb__DumpItem *));
    dump.reply.at_end = true;
    int error = op_scan(op, &from, &to, add_to_dump, &dump);
    op_reply(op, &dump.reply);
    return error;
}
