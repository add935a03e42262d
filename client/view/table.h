/* table.h: what a view is made of, for the views themselves and the calls that lead to them. */
#pragma once
#include <errno.h>

#include "client/session/session.h"
#include "client/view/view.h"
#include "format/limits.h"
#include "format/namespace.h"

struct view_file {
    struct handle handle;
    int flags;
    struct client_file *real; /* which takes its locks; or NULL */
    struct handle locker;     /* which takes those of a snapshot's file, once it has a client */
    GBytes *window;           /* a snapshot's last extents, or NULL */
    GList link;
};

/* Each is as the call of client.h. One that is NULL gives -EROFS. */
struct view_ops {
    int (*lookup)(struct view *view, uint64_t directory, struct span name,
                  struct client_entry *out);
    int (*make)(struct view *view, const struct client_user *user, uint64_t directory,
                struct span name, const struct client_new_inode *what, struct client_entry *out);
    int (*link)(struct view *view, uint64_t ino, uint64_t directory, struct span name,
                struct client_entry *out);
    int (*remove)(struct view *view, uint64_t directory, struct span name, bool is_rmdir);
    int (*rename)(struct view *view, uint64_t from_directory, struct span from_name,
                  uint64_t to_directory, struct span to_name, unsigned flags);
    /* Only the entries after "..". */
    int (*readdir)(struct view *view, uint64_t directory, uint64_t after_cookie,
                   client_dirent_visitor *visit, void *context);

    int (*getattr)(struct view *view, uint64_t ino, struct client_attr *out);
    int (*readlink)(struct view *view, uint64_t ino, GBytes **out);
    int (*setattr)(struct view *view, uint64_t ino, const struct client_setattr *change,
                   struct client_attr *out);
    int (*xattrs)(struct view *view, uint64_t ino, Pb__Xattrs **out); /* NULL if it has none */
    int (*setxattr)(struct view *view, const Pb__SetXattrRequest *request);

    int (*open)(struct view *view, struct view_file *file);
    int (*read)(struct view *view, struct view_file *file, uint64_t offset, size_t size,
                GBytes **out);
    int (*write)(struct view *view, struct view_file *file, uint64_t offset, struct span data);
    int (*fallocate)(struct view *view, struct view_file *file, int mode, uint64_t offset,
                     uint64_t size);
    int64_t (*seek)(struct view *view, struct view_file *file, uint64_t offset, int whence);
    int (*flush)(struct view *view, struct view_file *file);

    /* Either may be NULL. A call runs between the two. */
    int (*enter)(struct view *view);
    void (*leave)(struct view *view);
    void (*end)(struct view *view);  /* lets go of what it holds, and may wait */
    void (*free)(struct view *view); /* does not wait */
};

struct view {
    struct client face;
    struct client *base;
    const struct view_ops *ops;
    uint64_t root;
    uint32_t generation;
    unsigned users;
    GQueue files;
    GList link;
};

#define VIEW_CALL(view_, op, ...)                                                                  \
    __extension__({                                                                                \
        struct view *callee = (view_);                                                             \
        __typeof__(callee->ops->op(callee, __VA_ARGS__)) outcome = -EROFS;                         \
        if (callee->ops->op && (outcome = view_enter(callee)) == 0) {                              \
            outcome = callee->ops->op(callee, __VA_ARGS__);                                        \
            view_leave(callee);                                                                    \
        }                                                                                          \
        outcome;                                                                                   \
    })

int view_enter(struct view *view);
void view_leave(struct view *view);

/* Returns the face. `view` is the start of a block from g_malloc(). */
struct client *view_init(struct view *view, struct client *base, const struct view_ops *ops,
                         uint64_t root);
void view_destroy_all(struct client *base); /* after env_stop() */

static inline struct view *view_of_file(struct client_file *file)
{
    return ((struct handle *)file)->client->view;
}

int view_open(struct view *view, uint64_t ino, int flags, struct client_file **out);
/* Does nothing but in a transaction, whose commit takes its exclusive locks again. */
void transaction_note_lock(const struct handle *handle, const struct client_lock *lock);
/* Has the commit of each open transaction give this error. */
void transaction_fail_all(struct client *base, int error);
int view_close(struct client_file *file);
int view_readdir(struct view *view, uint64_t directory, uint64_t after_cookie,
                 client_dirent_visitor *visit, void *context);
