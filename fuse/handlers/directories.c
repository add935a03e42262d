/* directories.c: open directories. Every listing brings the attributes that are at hand. */
#include "format/ids.h"
#include "format/limits.h"
#include "fuse/control/control.h"
#include "fuse/handlers/operations.h"
#include "fuse/views/views.h"

struct page {
    fuse_req_t request;
    uint64_t directory;
    char *bytes;
    size_t size, used;
};

static void on_opendir(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *info)
{
    struct client_listing *listing;
    int result = client_opendir(mount_of(request)->client, ino, &listing);
    if (reply_error(request, result))
        return;
    info->fh = (uintptr_t)listing;
    if (fuse_reply_open(request, info) != 0)
        client_closedir(listing);
}

static bool add_dirent(void *context, const struct client_dirent *dirent)
{
    struct page *page = context;
    char name[NAME_BYTES_MAX + 1] = "";
    memcpy(name, dirent->name.data, MIN(dirent->name.size, NAME_BYTES_MAX));
    size_t size = fuse_add_direntry_plus(page->request, NULL, 0, name, NULL, 0);
    if (size > page->size - page->used)
        return false;

    /* Without a node id, the kernel lists the name and caches nothing. */
    struct fuse_entry_param entry = {
        .attr = {.st_ino = views_shown_ino(mount_of(page->request), dirent->ino),
                 .st_mode = dirent->type}};
    if (dirent->entry && dirent->cookie > COOKIE_DOT_DOT)
        entry =
            views_give_entry(mount_of(page->request), page->directory, dirent->name, dirent->entry);
    page->used += fuse_add_direntry_plus(page->request, page->bytes + page->used, size, name,
                                         &entry, (off_t)dirent->cookie);
    return true;
}

static void on_readdirplus(fuse_req_t request, fuse_ino_t ino, size_t size, off_t cookie,
                           struct fuse_file_info *info)
{
    struct page page = {request, ino, g_malloc(size), size};
    int result = client_readdir(pointer_of(info), (uint64_t)cookie, true, add_dirent, &page);
    reply_bytes(request, result, span_of(page.bytes, page.used));
    g_free(page.bytes);
}

static void on_fsyncdir(fuse_req_t request, fuse_ino_t ino, int data_only,
                        struct fuse_file_info *info)
{
    reply_result(request, client_fsyncdir(mount_of(request)->client, ino));
}

static void on_releasedir(fuse_req_t request, fuse_ino_t ino, struct fuse_file_info *info)
{
    control_release(mount_of(request), pointer_of(info));
    client_closedir(pointer_of(info));
    reply_result(request, 0);
}

void add_directory_handlers(struct fuse_lowlevel_ops *table)
{
    table->opendir = on_opendir;
    table->readdirplus = on_readdirplus;
    table->fsyncdir = on_fsyncdir;
    table->releasedir = on_releasedir;
}
