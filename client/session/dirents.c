#include "client/session/dirents.h"

#include "format/ids.h"

#define NODE_BYTES 64 /* of the tree, and the allocator's overhead */

struct dirent_record *dirent_record_create(uint64_t directory, struct span name, uint64_t ino,
                                           uint32_t type)
{
    struct dirent_record *record = g_malloc(sizeof *record + name.size);
    *record = (struct dirent_record){name_cookie(directory, name), ino, type,
                                     span_of(record + 1, name.size)};
    if (name.size)
        memcpy(record + 1, name.data, name.size);
    return record;
}

static int compare_records(const void *left, const void *right, void *unused)
{
    const struct dirent_record *a = left, *b = right;
    if (a->cookie != b->cookie)
        return a->cookie < b->cookie ? -1 : 1;
    return span_compare(a->name, b->name);
}

struct dirents *dirents_create(uint64_t directory)
{
    struct dirents *dirents = g_new(struct dirents, 1);
    *dirents = (struct dirents){
        .directory = directory,
        .known_through = COOKIE_DOT_DOT,
        .bytes = sizeof *dirents + NODE_BYTES,
        .tree = g_tree_new_full(compare_records, NULL, g_free, NULL),
    };
    return dirents;
}

void dirents_destroy(struct dirents *dirents)
{
    g_tree_destroy(dirents->tree);
    g_free(dirents);
}

void dirents_set(struct dirents *dirents, struct span name, uint64_t ino, uint32_t type)
{
    struct dirent_record probe = {name_cookie(dirents->directory, name), .name = name};
    if (probe.cookie > dirents->known_through)
        return;
    size_t bytes = sizeof probe + name.size + NODE_BYTES;
    if (g_tree_remove(dirents->tree, &probe))
        dirents->bytes -= bytes;
    if (ino) {
        g_tree_insert(dirents->tree, dirent_record_create(dirents->directory, name, ino, type),
                      NULL);
        dirents->bytes += bytes;
    }
}

bool dirents_rule_out(const struct dirents *dirents, struct span name)
{
    struct dirent_record probe = {name_cookie(dirents->directory, name), .name = name};
    return probe.cookie <= dirents->known_through && !g_tree_lookup_node(dirents->tree, &probe);
}

bool dirents_copy(const struct dirents *dirents, uint64_t after_cookie, size_t limit,
                  GPtrArray *out)
{
    struct dirent_record probe = {.cookie = after_cookie + 1};
    uint64_t last_cookie = 0;
    size_t count = 0;
    for (GTreeNode *node = g_tree_lower_bound(dirents->tree, &probe); node;
         node = g_tree_node_next(node)) {
        const struct dirent_record *record = g_tree_node_key(node);
        if (count++ >= limit && record->cookie != last_cookie)
            return false;
        last_cookie = record->cookie;
        g_ptr_array_add(
            out, dirent_record_create(dirents->directory, record->name, record->ino, record->type));
    }
    return dirents->known_through == COOKIE_END;
}
