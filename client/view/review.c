/*
 * Lists a transaction's changes for a person. It compares what each name led to with what it leads
 * to, so it shows the outcome and not the steps. It asks no server. Of a new directory it needs
 * only the inode, and says so if the transaction has not all that is in it at hand.
 */
#include <inttypes.h>

#include "base/log.h"
#include "client/view/transaction.h"

#define LINE_OVERHEAD_BYTES 64

/* A name, and where it is. */
struct place {
    const struct seen *directory;
    const struct name *name;
    struct place *next; /* in a list of the same inode's */
};

struct line {
    char *path, *text;
};

enum when { BEFORE, AFTER };

struct review {
    struct transaction *transaction;
    uint64_t root;
    struct arena memory;
    GHashTable *places[AFTER + 1]; /* by inode: a list of its names */
    GHashTable *lost;      /* by inode: a list of the names that it had, and has not moved from */
    GHashTable *explained; /* the names whose loss a line accounts for */
    GArray *lines;
    size_t bytes;
};

static const struct seen *seen_of(const struct review *review, uint64_t ino)
{
    return g_hash_table_lookup(review->transaction->by_ino, &ino);
}

static bool is_lost(const struct place *place)
{
    const struct name *name = place->name;
    return !place->directory->is_new && name->old.ino && name->old.ino != name->now.ino;
}

static bool is_gained(const struct place *place)
{
    const struct name *name = place->name;
    return name->now.ino && (place->directory->is_new || name->old.ino != name->now.ino);
}

static void visit_names(struct review *review, void (*visit)(struct review *, const struct place *))
{
    const GPtrArray *all = review->transaction->seen;
    for (guint i = 0; i < all->len; i++) {
        const struct seen *directory = all->pdata[i];
        for (GTreeNode *at = directory->names ? g_tree_node_first(directory->names) : NULL;
             at && review->bytes <= REVIEW_BYTES_MAX; at = g_tree_node_next(at))
            visit(review, &(struct place){directory, g_tree_node_value(at)});
    }
}

/* ---- Paths ---- */

static void note_place(struct review *review, GHashTable *table, const uint64_t *ino,
                       const struct place *place)
{
    if (!seen_of(review, *ino))
        return;
    struct place *kept = arena_alloc(&review->memory, sizeof *kept);
    *kept = (struct place){place->directory, place->name, g_hash_table_lookup(table, ino)};
    g_hash_table_insert(table, (void *)ino, kept);
}

static void note_name(struct review *review, const struct place *place)
{
    if (!place->directory->is_new)
        note_place(review, review->places[BEFORE], &place->name->old.ino, place);
    note_place(review, review->places[AFTER], &place->name->now.ino, place);
    if (is_lost(place))
        note_place(review, review->lost, &place->name->old.ino, place);
}

/* A name is forgotten only if the server has it as it is to be. */
static struct span name_on_server(const struct seen *inode)
{
    struct span name = span_of_field(inode->base->name);
    return inode->hidden && name.size ? name : span_of_text("...");
}

/* The view of a transaction that is bound to conflict may have a cycle. */
static void add_names_above(const struct review *review, const struct seen *inode, enum when when,
                            GArray *names)
{
    while (inode && inode->ino != review->root && names->len <= review->transaction->seen->len) {
        const struct place *place = g_hash_table_lookup(review->places[when], &inode->ino);
        struct span name = place ? place->name->text : name_on_server(inode);
        g_array_append_val(names, name);
        inode = place ? place->directory : seen_of(review, inode->now.parent);
    }
}

/* Escaped, and in quotes if it has a space, so that no name can pass for a part of the line. */
static char *join_names(const GArray *names, uint32_t mode)
{
    g_autoptr(GString) raw = g_string_new(names->len ? "" : ".");
    for (guint i = names->len; i-- > 0;) {
        struct span name = g_array_index(names, struct span, i);
        g_string_append_len(raw, (const char *)name.data, (gssize)name.size);
        g_string_append(raw, i ? "/" : "");
    }
    g_string_append(raw, S_ISDIR(mode) ? "/" : "");
    g_autofree char *escaped = text_escape(span_of(raw->str, raw->len));
    g_auto(GStrv) parts = g_strsplit(escaped, "\"", -1);
    g_autofree char *path = g_strjoinv("\\x22", parts);
    return strchr(path, ' ') ? g_strdup_printf("\"%s\"", path) : g_steal_pointer(&path);
}

static char *path_of_name(const struct review *review, const struct place *place, enum when when)
{
    g_autoptr(GArray) names = g_array_new(FALSE, FALSE, sizeof(struct span));
    g_array_append_val(names, place->name->text);
    add_names_above(review, place->directory, when, names);
    return join_names(names, when == BEFORE ? place->name->old.type : place->name->now.type);
}

static char *path_of_inode(const struct review *review, const struct seen *inode, enum when when)
{
    g_autoptr(GArray) names = g_array_new(FALSE, FALSE, sizeof(struct span));
    add_names_above(review, inode, when, names);
    return join_names(names, inode->now.mode);
}

/* ---- Lines ---- */

/* Takes the path over, by which the line is sorted. */
static void add_line(struct review *review, const char *verb, char *path, const char *rest)
{
    struct line line = {path, g_strdup_printf("%-8s %s%s\n", verb, path, rest)};
    g_array_append_val(review->lines, line);
    review->bytes += strlen(line.text) + LINE_OVERHEAD_BYTES;
}

static void list_move_or_link(struct review *review, const struct place *place)
{
    const struct seen *inode = is_gained(place) ? seen_of(review, place->name->now.ino) : NULL;
    if (!inode || inode->is_new)
        return;
    g_autofree char *path = path_of_name(review, place, AFTER);
    const struct place *from = g_hash_table_lookup(review->lost, &inode->ino);
    if (from) {
        g_hash_table_insert(review->lost, (void *)&inode->ino, from->next);
        g_hash_table_add(review->explained, (void *)from->name);
        g_autofree char *rest = g_strconcat(" -> ", path, NULL);
        add_line(review, "moved", path_of_name(review, from, BEFORE), rest);
    } else {
        g_autofree char *other = path_of_inode(review, inode, BEFORE);
        g_autofree char *rest = g_strconcat(" = ", other, NULL);
        add_line(review, "linked", g_steal_pointer(&path), rest);
    }
}

static void list_addition_or_removal(struct review *review, const struct place *place)
{
    const struct name *name = place->name;
    const struct seen *inode = seen_of(review, name->now.ino);
    bool removed = is_lost(place) && !g_hash_table_contains(review->explained, name);
    bool added = is_gained(place) && (!inode || inode->is_new);
    bool replaced = removed && added && name->old.type == name->now.type;
    bool has_more = S_ISDIR(name->now.type) && (!inode || !inode->listed);
    if (removed && !replaced)
        add_line(review, "removed", path_of_name(review, place, BEFORE), "");
    if (added)
        add_line(review, replaced ? "replaced" : "added", path_of_name(review, place, AFTER),
                 has_more ? " (not all that is in it is listed)" : "");
}

static void list_change(struct review *review, const struct seen *inode)
{
    const Pb__Inode *old = inode->base, *now = &inode->now;
    g_autoptr(GString) what = g_string_new(NULL);
    if (seen_is_edited(inode))
        g_string_append(what, ", content");
    if (now->size != old->size)
        g_string_append_printf(what, ", size %" PRIu64 " -> %" PRIu64, old->size, now->size);
    if (now->mode != old->mode)
        g_string_append_printf(what, ", mode %o -> %o", old->mode & ALLPERMS, now->mode & ALLPERMS);
    if (now->uid != old->uid)
        g_string_append_printf(what, ", owner %u -> %u", old->uid, now->uid);
    if (now->gid != old->gid)
        g_string_append_printf(what, ", group %u -> %u", old->gid, now->gid);
    if (inode->changes.set_atime || inode->changes.set_mtime)
        g_string_append(what, ", times");
    if (inode->xattr_changes)
        g_string_append(what, ", xattrs");
    if (!what->len)
        return;
    g_autofree char *rest = g_strdup_printf(" (%s)", what->str + strlen(", "));
    bool is_named =
        inode->ino == review->root || g_hash_table_contains(review->places[AFTER], &inode->ino);
    add_line(review, "changed", path_of_inode(review, inode, is_named ? AFTER : BEFORE), rest);
}

static int compare_lines(const void *left, const void *right)
{
    const char *a = ((const struct line *)left)->path, *b = ((const struct line *)right)->path;
    return strcmp(a + (*a == '"'), b + (*b == '"'));
}

static void line_clear(void *element)
{
    g_free(((struct line *)element)->path);
    g_free(((struct line *)element)->text);
}

static GBytes *list_all(struct review *review)
{
    visit_names(review, note_name);
    visit_names(review, list_move_or_link);
    visit_names(review, list_addition_or_removal);
    const GPtrArray *all = review->transaction->seen;
    for (guint i = 0; i < all->len && review->bytes <= REVIEW_BYTES_MAX; i++) {
        const struct seen *inode = all->pdata[i];
        if (!inode->is_new && inode->now.nlink)
            list_change(review, inode);
    }
    if (review->bytes > REVIEW_BYTES_MAX)
        return NULL;

    g_array_sort(review->lines, compare_lines);
    GString *text = g_string_new(NULL);
    for (guint i = 0; i < review->lines->len; i++)
        g_string_append(text, g_array_index(review->lines, struct line, i).text);
    return g_string_free_to_bytes(text);
}

int transaction_review(struct client *client, uint64_t root, GBytes **out)
{
    struct transaction *transaction = transaction_of(client);
    int error = transaction_enter(client);
    if (error)
        return error;
    transaction->reviewed = true;

    g_autoptr(GHashTable) before = g_hash_table_new(hash_number, g_int64_equal);
    g_autoptr(GHashTable) after = g_hash_table_new(hash_number, g_int64_equal);
    g_autoptr(GHashTable) lost = g_hash_table_new(hash_number, g_int64_equal);
    g_autoptr(GHashTable) explained = g_hash_table_new(NULL, NULL);
    g_autoptr(GArray) lines = g_array_new(FALSE, FALSE, sizeof(struct line));
    g_array_set_clear_func(lines, line_clear);
    struct review review = {transaction, root, .places = {before, after}, lost, explained, lines};
    *out = list_all(&review);
    arena_clear(&review.memory);
    transaction_leave(client);
    return *out ? 0 : -E2BIG;
}
