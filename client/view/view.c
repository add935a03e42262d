#include "client/view/table.h"

#include <fcntl.h>

#include "format/named_key.h"

struct client *view_init(struct view *view, struct client *base, const struct view_ops *ops,
                         uint64_t root)
{
    base = view_base(base);
    *view = (struct view){*base, base, ops, root, .users = 1, .link.data = view};
    view->face.view = view;
    g_queue_init(&view->face.listings);
    g_queue_init(&view->face.views);
    g_queue_push_tail_link(&base->views, &view->link);
    return &view->face;
}

static void file_free(struct view *view, struct view_file *file)
{
    g_queue_unlink(&view->files, &file->link);
    g_bytes_unref(file->window);
    g_free(file);
}

static void view_free(struct view *view)
{
    while (view->files.head)
        file_free(view, view->files.head->data);
    for (GList *link; (link = g_queue_pop_head_link(&view->face.listings));)
        g_free(link->data);
    if (view->ops->free)
        view->ops->free(view);
    g_queue_unlink(&view->base->views, &view->link);
    g_free(view);
}

void view_release(struct client *face)
{
    struct view *view = face->view;
    if (--view->users)
        return;
    if (view->ops->end)
        view->ops->end(view);
    view_free(view);
}

void view_destroy_all(struct client *base)
{
    while (base->views.head)
        view_free(base->views.head->data);
}

uint32_t view_generation(const struct client *client)
{
    return client->view ? client->view->generation : 0;
}

struct client *view_base(struct client *client)
{
    return client->view ? client->view->base : client;
}

uint64_t view_root(const struct client *client)
{
    return client->view ? client->view->root : key_root(client->config);
}

int view_enter(struct view *view)
{
    return view->ops->enter ? view->ops->enter(view) : 0;
}

void view_leave(struct view *view)
{
    if (view->ops->leave)
        view->ops->leave(view);
}

int view_open(struct view *view, uint64_t ino, int flags, struct client_file **out)
{
    struct view_file *file = g_new(struct view_file, 1);
    *file = (struct view_file){{&view->face, ino}, flags, .link.data = file};
    g_queue_push_tail_link(&view->files, &file->link);
    view->users++;
    int error = VIEW_CALL(view, open, file);
    if (error)
        view_close((struct client_file *)file);
    else
        *out = (struct client_file *)file;
    return error;
}

int view_close(struct client_file *opened)
{
    struct view *view = view_of_file(opened);
    struct view_file *file = (struct view_file *)opened;
    bool shielded = fiber_shield(true);
    int error = file->real ? VIEW_CALL(view, flush, file) : 0;
    fiber_shield(shielded);
    if (file->real)
        client_close(file->real);
    if (file->locker.client)
        handle_close(&file->locker);
    error = error == -ESTALE ? 0 : error; /* what it wrote was committed, or was not to be */
    file_free(view, file);
    view_release(&view->face);
    return error;
}

int view_readdir(struct view *view, uint64_t directory, uint64_t after_cookie,
                 client_dirent_visitor *visit, void *context)
{
    struct client_attr attr = {0};
    int error = after_cookie < COOKIE_DOT_DOT ? VIEW_CALL(view, getattr, directory, &attr) : 0;
    for (uint64_t cookie = after_cookie + 1; !error && cookie <= COOKIE_DOT_DOT && cookie;
         cookie++) {
        struct client_dirent dots = {
            span_of("..", cookie), cookie == COOKIE_DOT ? directory : attr.parent, cookie, S_IFDIR};
        if (!visit(context, &dots))
            return 0;
    }
    return error ? error
                 : VIEW_CALL(view, readdir, directory, MAX(after_cookie, COOKIE_DOT_DOT), visit,
                             context);
}
