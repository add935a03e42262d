#include "tests/system/support/disk/node.h"

#include <string.h>

#define SECTOR_BYTES 512

struct change {
    enum { WRITE, RESIZE, NAMES } kind;
    size_t offset, size;
    uint8_t *data;
    char *name, *removed;
    struct node *child;
};

static void change_free(void *argument)
{
    struct change *change = argument;
    g_free(change->data);
    g_free(change->name);
    g_free(change->removed);
    g_free(change);
}

static int compare_names(const void *a, const void *b, void *unused)
{
    return strcmp(a, b);
}

struct node *node_create(uint64_t ino, bool is_directory)
{
    struct node *node = g_new0(struct node, 1);
    node->ino = ino;
    node->unsynced = g_ptr_array_new_with_free_func(change_free);
    if (is_directory) {
        node->names = g_tree_new_full(compare_names, NULL, g_free, NULL);
        node->synced_names = g_tree_new_full(compare_names, NULL, g_free, NULL);
    } else {
        node->bytes = g_byte_array_new();
        node->synced_bytes = g_byte_array_new();
    }
    return node;
}

void node_destroy(struct node *node)
{
    g_clear_pointer(&node->bytes, g_byte_array_unref);
    g_clear_pointer(&node->synced_bytes, g_byte_array_unref);
    g_clear_pointer(&node->names, g_tree_destroy);
    g_clear_pointer(&node->synced_names, g_tree_destroy);
    g_ptr_array_unref(node->unsynced);
    g_free(node);
}

static void resize(GByteArray *bytes, size_t size)
{
    size_t before = bytes->len;
    g_byte_array_set_size(bytes, size);
    if (size > before)
        memset(bytes->data + before, 0, size - before);
}

static void put(GByteArray *bytes, size_t offset, const uint8_t *data, size_t size)
{
    resize(bytes, MAX(bytes->len, offset + size));
    if (size > 0)
        memcpy(bytes->data + offset, data, size);
}

static void apply(const struct change *change, GByteArray *bytes, GTree *names)
{
    if (change->kind == WRITE)
        put(bytes, change->offset, change->data, change->size);
    if (change->kind == RESIZE)
        resize(bytes, change->size);
    if (change->removed)
        g_tree_remove(names, change->removed);
    if (change->name)
        g_tree_insert(names, g_strdup(change->name), change->child);
}

static void record(struct node *node, struct change change)
{
    apply(&change, node->bytes, node->names);
    g_ptr_array_add(node->unsynced, g_memdup2(&change, sizeof change));
}

void node_write(struct node *file, size_t offset, const void *data, size_t size)
{
    record(file,
           (struct change){WRITE, offset, size, data ? g_memdup2(data, size) : g_malloc0(size)});
}

void node_resize(struct node *file, size_t size)
{
    record(file, (struct change){RESIZE, .size = size});
}

void node_change_names(struct node *directory, const char *name, struct node *child,
                       const char *removed)
{
    record(directory, (struct change){NAMES, .name = g_strdup(name), .removed = g_strdup(removed),
                                      .child = child});
}

static void save_first(struct node *node, unsigned count)
{
    for (unsigned i = 0; i < count; i++)
        apply(node->unsynced->pdata[i], node->synced_bytes, node->synced_names);
    g_ptr_array_remove_range(node->unsynced, 0, count);
}

void node_sync(struct node *node)
{
    save_first(node, node->unsynced->len);
}

static void tear_write(const struct change *change, GByteArray *bytes, GRand *luck, double chance)
{
    size_t end = change->offset + change->size;
    for (size_t at = change->offset, next; at < end; at = next) {
        next = MIN(end, (at / SECTOR_BYTES + 1) * SECTOR_BYTES);
        if (g_rand_double(luck) < chance)
            put(bytes, at, change->data + (at - change->offset), next - at);
    }
    if (g_rand_boolean(luck))
        resize(bytes, MAX(bytes->len, end));
}

static void save_some(struct node *node, GRand *luck)
{
    save_first(node, g_rand_int_range(luck, 0, (int)node->unsynced->len + 1));
    double chance = g_rand_double(luck);
    for (unsigned i = 0; i < node->unsynced->len; i++) {
        const struct change *change = node->unsynced->pdata[i];
        if (change->kind == WRITE)
            tear_write(change, node->synced_bytes, luck, chance);
    }
}

static gboolean copy_name(void *name, void *child, void *to)
{
    g_tree_insert(to, g_strdup(name), child);
    return FALSE;
}

void node_cut_power(struct node *node, GRand *luck)
{
    if (luck)
        save_some(node, luck);
    g_ptr_array_set_size(node->unsynced, 0);
    if (node->names) {
        g_tree_remove_all(node->names);
        g_tree_foreach(node->synced_names, copy_name, node->names);
    } else {
        resize(node->bytes, 0);
        put(node->bytes, 0, node->synced_bytes->data, node->synced_bytes->len);
    }
}
