/* Memory follows the directories and the largest partition, and not the number of files. */
#include <inttypes.h>
#include <sys/stat.h>

#include "base/log.h"
#include "client/fsck/pass.h"
#include "format/ids.h"
#include "format/inode.pb-c.h"

/* A name, as its directory or its inode has it. It is dropped when the other side is seen. */
struct link {
    uint64_t directory, ino, version;
    uint32_t type;
    bool from_entry;
    GBytes *name;
};

struct directory {
    uint64_t ino, parent, version;
    enum { UNSEEN, CLIMBING, JUDGED } state;
};

struct tree_check {
    struct pass *pass;
    GHashTable *links;       /* a set of struct link */
    GHashTable *directories; /* inode number -> struct directory */

    /* Of the partition. */
    GHashTable *nameless; /* inodes without a name, until their orphan records come */
    uint64_t highest_id, next_id;

    /* Of the inode whose keys are coming. */
    Pb__Inode *inode;
    uint64_t entries, subdirectories, names, xattrs;
};

static guint hash_link(gconstpointer key)
{
    const struct link *link = key;
    return (guint)name_cookie(link->directory ^ link->ino, span_of_bytes(link->name));
}

static gboolean same_link(gconstpointer left, gconstpointer right)
{
    const struct link *a = left, *b = right;
    return a->directory == b->directory && a->ino == b->ino && a->type == b->type &&
           g_bytes_equal(a->name, b->name);
}

static void link_free(void *link)
{
    g_bytes_unref(((struct link *)link)->name);
    g_free(link);
}

struct tree_check *tree_check_create(struct pass *pass)
{
    struct tree_check *check = g_new0(struct tree_check, 1);
    check->pass = pass;
    check->links = g_hash_table_new_full(hash_link, same_link, link_free, NULL);
    check->directories = pass_table();
    check->nameless = g_hash_table_new_full(hash_number, g_int64_equal, g_free, NULL);
    return check;
}

void tree_check_destroy(struct tree_check *check)
{
    g_hash_table_destroy(check->links);
    g_hash_table_destroy(check->directories);
    g_hash_table_destroy(check->nameless);
    message_free(check->inode);
    g_free(check);
}

#define report_inode(check, ...)                                                                   \
    pass_report((check)->pass, (check)->inode->ino, (check)->inode->version, __VA_ARGS__)

static void match_link(struct tree_check *check, struct link link, struct span name)
{
    link.version = check->inode->version;
    link.name = g_bytes_new(name.data, name.size);
    const struct link *other = g_hash_table_lookup(check->links, &link);
    if (!other) {
        g_hash_table_add(check->links, g_memdup2(&link, sizeof link));
        return;
    }
    if (other->from_entry == link.from_entry)
        report_inode(check, "has one of its names twice");
    else
        g_hash_table_remove(check->links, other);
    g_bytes_unref(link.name);
}

static void add_name(struct tree_check *check, uint64_t directory, struct span name)
{
    struct link link = {directory, check->inode->ino, .type = check->inode->mode & S_IFMT};
    check->names++;
    match_link(check, link, name);
}

static void end_inode(struct tree_check *check)
{
    const Pb__Inode *inode = check->inode;
    if (!inode)
        return;
    uint64_t links = check->names;
    if (S_ISDIR(inode->mode) && (links || inode->ino == ROOT_INO || (inode->draft && inode->nlink)))
        links = 2 + check->subdirectories;
    if (inode->nlink != links)
        report_inode(check, "has a link count of %u instead of %" PRIu64, inode->nlink, links);
    if (S_ISDIR(inode->mode) && check->names > 1)
        report_inode(check, "is a directory with %" PRIu64 " names", check->names);
    if (inode->entry_count != check->entries)
        report_inode(check, "counts %" PRIu64 " entries but has %" PRIu64, inode->entry_count,
                     check->entries);
    if (check->entries && (!S_ISDIR(inode->mode) || !inode->nlink))
        report_inode(check, "has entries, but is no directory or has been removed");
    if (inode->xattr_count != check->xattrs)
        report_inode(check, "counts %u xattrs but has %" PRIu64, inode->xattr_count, check->xattrs);
    g_clear_pointer(&check->inode, message_free);
}

static void begin_inode(struct tree_check *check, uint64_t ino, struct span value)
{
    struct fsck_report *counts = &check->pass->counts;
    const Pb__Inode *inode = check->inode = message_unpack(&pb__inode__descriptor, value);
    if (!inode || inode->ino != ino) {
        pass_report(check->pass, ino, 0, "has a damaged record");
        g_clear_pointer(&check->inode, message_free);
        return;
    }

    check->entries = check->subdirectories = check->names = check->xattrs = 0;
    if (!id_is_handed(ino))
        check->highest_id = ino;
    if (inode->parent && ino != ROOT_INO)
        add_name(check, inode->parent, span_of_field(inode->name));
    if (!inode->nlink || inode->draft) {
        counts->orphans++;
        g_hash_table_add(check->nameless, g_memdup2(&ino, sizeof ino));
    } else if (S_ISDIR(inode->mode)) {
        struct directory *directory = g_new(struct directory, 1);
        *directory = (struct directory){ino, inode->parent, inode->version, UNSEEN};
        g_hash_table_replace(check->directories, &directory->ino, directory);
        counts->directories++;
    } else {
        counts->files++;
    }
}

static void add_entry(struct tree_check *check, const struct key_fields *key, struct span value)
{
    autofree_message(Pb__Entry) entry = message_unpack(&pb__entry__descriptor, value);
    check->entries++;
    if (!entry || key->number != name_cookie(key->id, key->name)) {
        g_autofree char *name = text_escape(key->name);
        report_inode(check, "has a damaged entry \"%s\"", name);
        return;
    }
    check->subdirectories += S_ISDIR(entry->type);
    match_link(check, (struct link){key->id, entry->ino, .type = entry->type, .from_entry = true},
               key->name);
}

static void add_inode_key(struct tree_check *check, const struct key_fields *key, struct span value)
{
    if (key->subkind == SUBKEY_RECORD) {
        begin_inode(check, key->id, value);
    } else if (!check->inode) {
        pass_report(check->pass, key->id, 0, "is gone, but left keys behind");
    } else if (key->subkind == SUBKEY_ENTRY) {
        add_entry(check, key, value);
    } else if (key->subkind == SUBKEY_PARENT) {
        add_name(check, key->number, key->name);
    } else if (key->subkind == SUBKEY_XATTRS) {
        autofree_message(Pb__Xattrs) xattrs = message_unpack(&pb__xattrs__descriptor, value);
        check->xattrs = xattrs ? xattrs->n_items : 0;
    }
}

/* A new directory whose partition has missed the notice is made by its first use. */
static void have_it_made(const struct pass *pass, uint64_t ino)
{
    autofree_message(Pb__Inode) inode = NULL;
    router_get_inode(pass->router, ino, FSCK_CALL_TIMEOUT_NS, &inode);
}

void tree_check_key(struct tree_check *check, const struct key_fields *key, struct span value)
{
    if (check->inode && (key->kind != KEY_INODE || key->id != check->inode->ino))
        end_inode(check);

    if (key->kind == KEY_INODE)
        add_inode_key(check, key, value);
    else if (key->kind == KEY_ORPHAN && !g_hash_table_remove(check->nameless, &key->id))
        pass_report(check->pass, key->id, 0, "is listed for removal, but is in use or gone");
    else if (key->kind == KEY_NUMBER && key->id == NUMBER_NEXT_INO && value.size == 8)
        check->next_id = get_big_endian(value.data, 8);
    else if (key->kind == KEY_COMMITTED && id_is_handed(key->id) && check->pass->number == 2)
        have_it_made(check->pass, key->id);
    else if (key->kind == KEY_PREPARED)
        pass_report(check->pass, 0, 0, "transaction %016" PRIx64 " is left undecided", key->id);
}

void tree_check_end_partition(struct tree_check *check, uint32_t partition)
{
    end_inode(check);
    if (check->highest_id > ROOT_INO && check->highest_id >= id_make(partition, check->next_id))
        pass_report(check->pass, check->highest_id, 0, "has a number that may be given out again");
    check->highest_id = check->next_id = 0;

    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, check->nameless);
    for (void *ino; g_hash_table_iter_next(&iterator, &ino, NULL);)
        pass_report(check->pass, *(uint64_t *)ino, 0, "has no name, and is not listed for removal");
    g_hash_table_remove_all(check->nameless);
}

static void report_lone_link(gpointer key, gpointer value, gpointer context)
{
    const struct link *link = key;
    g_autofree char *name = text_escape(span_of_bytes(link->name));
    if (link->from_entry)
        pass_report(context, link->directory, link->version,
                    "has an entry \"%s\" that inode %" PRIu64 " does not answer to", name,
                    link->ino);
    else
        pass_report(context, link->ino, link->version,
                    "is not listed as \"%s\" in its directory, inode %" PRIu64, name,
                    link->directory);
}

static struct directory *parent_of(struct tree_check *check, const struct directory *directory)
{
    return directory->ino == ROOT_INO ? NULL
                                      : g_hash_table_lookup(check->directories, &directory->parent);
}

/* A missing parent shows as a lone link; only a cycle hides from that. */
static void look_for_cycle(gpointer key, gpointer value, gpointer context)
{
    struct tree_check *check = context;
    struct directory *at;
    for (at = value; at && at->state == UNSEEN; at = parent_of(check, at))
        at->state = CLIMBING;
    if (at && at->state == CLIMBING)
        pass_report(check->pass, at->ino, at->version, "lies below itself");
    for (at = value; at && at->state == CLIMBING; at = parent_of(check, at))
        at->state = JUDGED;
}

void tree_check_end(struct tree_check *check)
{
    if (!g_hash_table_contains(check->directories, &(uint64_t){ROOT_INO}))
        pass_report(check->pass, 0, 0, "the root directory is missing");
    g_hash_table_foreach(check->links, report_lone_link, check->pass);
    g_hash_table_foreach(check->directories, look_for_cycle, check);
}
