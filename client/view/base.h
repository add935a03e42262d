/* base.h: what the implementations of views have in common. */
#pragma once
#include "client/session/session.h"
#include "client/view/view.h"
#include "format/limits.h"

/* The start of a block from g_malloc(). */
struct view {
    struct client client;
    /* Visits the entries after the cookie, which is at least that of "..". */
    int (*list)(struct client *client, uint64_t directory, uint64_t after_cookie,
                client_dirent_visitor *visit, void *context);
    /* Either may be NULL. */
    void (*end)(struct client *client);  /* lets go of what it holds, and may wait */
    void (*free)(struct client *client); /* does not wait */

    unsigned users;
    GQueue files;
    GList link;
};

struct view_file {
    struct client_file head;
    GList link;
    struct client_file
        *live;            /* in a transaction: the same inode, opened in the live tree; or NULL */
    struct handle locker; /* in a snapshot: takes its locks, once it has a client */
    GBytes *window;       /* in a snapshot: its last extents, or NULL */
};

static inline struct view_file *view_file_of(struct client_file *file)
{
    g_assert(!client_is_live(file->client));
    return (struct view_file *)file;
}

/* Fills in all but the view's functions, and returns its client. */
struct client *view_start(struct view *view, struct client *of, const struct client_ops *ops,
                          uint64_t root);

/* An open file keeps its view. So closing one may free that, and may wait. */
struct view_file *view_file_open(struct client *client, uint64_t ino, int flags);
void view_file_close(struct view_file *file);

struct client_listing *view_opendir(struct client *client, uint64_t directory);
int view_readdir(struct client_listing *listing, uint64_t after_cookie, bool with_attrs,
                 client_dirent_visitor *visit, void *context);
void view_closedir(struct client_listing *listing);
void view_destroy(struct client *client);

/* Every view's table begins with these. */
#define VIEW_OPS                                                                                   \
    .opendir = view_opendir, .readdir = view_readdir, .closedir = view_closedir,                   \
    .destroy = view_destroy
