/* links.c: what a copy remembers of files with several names. Any thread may call. */
#include "cli/files/copier.h"

struct links {
    GMutex lock;
    GCond published;
    GHashTable *originals, *claimed; /* sets of struct file */
};

struct file {
    dev_t device;
    ino_t ino;
    struct first_copy *copy; /* NULL while it is being made */
};

static guint hash_file(const void *file)
{
    uint64_t ino = ((const struct file *)file)->ino;
    return (guint)(ino * UINT64_C(0x9e3779b97f4a7c15) >> 32);
}

static gboolean same_file(const void *one, const void *other)
{
    const struct file *a = one, *b = other;
    return a->device == b->device && a->ino == b->ino;
}

static void free_file(void *argument)
{
    struct file *file = argument;
    if (file->copy) {
        branch_unref(file->copy->branch);
        g_free(file->copy->name);
        g_free(file->copy);
    }
    g_free(file);
}

struct links *links_create(void)
{
    struct links *links = g_new0(struct links, 1);
    links->originals = g_hash_table_new_full(hash_file, same_file, free_file, NULL);
    links->claimed = g_hash_table_new_full(hash_file, same_file, free_file, NULL);
    return links;
}

void links_destroy(struct links *links)
{
    g_hash_table_unref(links->originals);
    g_hash_table_unref(links->claimed);
    g_free(links);
}

const struct first_copy *links_find(struct links *links, const struct stat *original)
{
    struct file key = {original->st_dev, original->st_ino}, *file;
    g_autoptr(GMutexLocker) locked G_GNUC_UNUSED = g_mutex_locker_new(&links->lock);
    while ((file = g_hash_table_lookup(links->originals, &key)) && !file->copy)
        g_cond_wait(&links->published, &links->lock);
    if (!file)
        g_hash_table_add(links->originals, g_memdup2(&key, sizeof key));
    return file ? file->copy : NULL;
}

void links_publish(struct links *links, const struct stat *original, const struct spot *copy)
{
    struct file key = {original->st_dev, original->st_ino};
    struct first_copy first;
    bool made =
        copy && fstatat(copy->at[TO], copy->names[TO], &first.status, AT_SYMLINK_NOFOLLOW) == 0;
    g_mutex_lock(&links->lock);
    if (made) {
        first.branch = branch_ref(copy->branch);
        first.name = g_strdup(copy->names[TO]);
        struct file *file = g_hash_table_lookup(links->originals, &key);
        file->copy = g_memdup2(&first, sizeof first);
    } else {
        g_hash_table_remove(links->originals, &key);
    }
    g_cond_broadcast(&links->published);
    g_mutex_unlock(&links->lock);
}

bool links_claim(struct links *links, const struct stat *existing)
{
    struct file key = {existing->st_dev, existing->st_ino};
    g_mutex_lock(&links->lock);
    bool first = !g_hash_table_contains(links->claimed, &key);
    if (first && existing->st_nlink > 1)
        g_hash_table_add(links->claimed, g_memdup2(&key, sizeof key));
    g_mutex_unlock(&links->lock);
    return first;
}
