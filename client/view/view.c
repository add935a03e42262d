#include "client/view/base.h"

static struct view *view_of(struct client *client)
{
    g_assert(!client_is_live(client));
    return (struct view *)client;
}

struct client *view_start(struct view *view, struct client *of, const struct client_ops *ops,
                          uint64_t root)
{
    view->client = *of->live;
    view->client.ops = ops;
    view->client.root = root;
    g_queue_init(&view->client.listings);
    view->users = 1;
    view->link.data = view;
    g_queue_push_tail_link(&of->live->views, &view->link);
    return &view->client;
}

static void file_free(struct view_file *file)
{
    g_queue_unlink(&view_of(file->head.client)->files, &file->link);
    g_bytes_unref(file->window);
    g_free(file);
}

void view_destroy(struct client *client)
{
    struct view *view = view_of(client);
    while (view->files.head)
        file_free(view->files.head->data);
    for (GList *link; (link = g_queue_pop_head_link(&client->listings));)
        g_free(link->data);
    if (view->free)
        view->free(client);
    g_queue_unlink(&client->live->views, &view->link);
    g_free(view);
}

void view_release(struct client *client)
{
    struct view *view = view_of(client);
    g_assert(view->users);
    if (--view->users)
        return;
    if (view->end)
        view->end(client);
    view_destroy(client);
}

struct view_file *view_file_open(struct client *client, uint64_t ino, int flags)
{
    struct view_file *file = g_new(struct view_file, 1);
    *file = (struct view_file){{client, ino, flags}, {file}};
    g_queue_push_tail_link(&view_of(client)->files, &file->link);
    view_of(client)->users++;
    return file;
}

void view_file_close(struct view_file *file)
{
    struct client *client = file->head.client;
    file_free(file);
    view_release(client);
}

struct client_listing *view_opendir(struct client *client, uint64_t directory)
{
    view_of(client)->users++;
    return g_new(struct client_listing, 1);
}

int view_readdir(struct client_listing *listing, uint64_t after_cookie, bool with_attrs,
                 client_dirent_visitor *visit, void *context)
{
    struct client *client = listing->client;
    uint64_t directory = listing->directory;
    struct client_attr attr = {0};
    int error = after_cookie < COOKIE_DOT_DOT ? client->ops->getattr(client, directory, &attr) : 0;
    if (error)
        return error;
    for (uint64_t cookie = after_cookie + 1; cookie <= COOKIE_DOT_DOT; cookie++) {
        struct client_dirent dots = {
            span_of("..", cookie), cookie == COOKIE_DOT ? directory : attr.parent, cookie, S_IFDIR};
        if (!visit(context, &dots))
            return 0;
    }
    return view_of(client)->list(client, directory, MAX(after_cookie, COOKIE_DOT_DOT), visit,
                                 context);
}

void view_closedir(struct client_listing *listing)
{
    struct client *client = listing->client;
    g_free(listing);
    view_release(client);
}
