/*
 * transaction.h: what the files of a transaction share. It takes no lock until it commits. It notes
 * what it sees of the live tree, keeps its changes of names and attributes in memory, and puts new
 * inodes and written bytes into *drafts*: inodes without a name, which vanish if the client does.
 * Its calls take turns.
 *
 * Two things spare it a request for each file (docs/internals/bulk.md). A new file is *unsent* at
 * first: it is only in memory. And a new directory is *hidden*: a draft, or below one, that takes
 * entries like any directory, so that the commit has only the top to name.
 */
#pragma once

#include "client/live/fill.h"
#include "client/session/attributes.h"
#include "client/view/base.h"
#include "format/content.h"

#define REVIEW_BYTES_MAX (64 * MIB)
#define LISTED_NAMES_MAX 4000000
#define READS_MAX 1000000 /* that are noted; beyond, any change of such a file is a conflict */

/* A name in a directory. An inode number of 0 is no entry. */
struct name {
    uint64_t cookie;
    struct span text;
    Pb__Entry old, now; /* on the server, and in the transaction */
    bool was_listed;
    bool only_listed; /* so the check of the directory covers it */
};

/* What a read of the live file gave. */
struct reading {
    uint64_t offset, size, hash;
};

/* A new inode, other than a directory, that no server knows yet. */
struct unsent {
    GList link;
    struct seen *home;      /* where it was made */
    struct seen *directory; /* with `name`: the last that it was given */
    struct name *name;
    Pb__Lot lot;
    GByteArray *bytes;
    size_t weight; /* all the memory that it takes */
    struct fill_room room;
    uint64_t made_ns;
    uint64_t call; /* the last that has used it */
    bool sending;
};

/* An inode that the transaction has come across. */
struct seen {
    uint64_t ino;    /* first, as the key of its table */
    Pb__Inode *base; /* the live one, as last found to match all that was seen; or the new draft */
    Pb__Inode now;   /* as the transaction shows it; only `target` may be followed */
    bool is_new;
    bool stat_noticed, size_noticed;
    struct client_setattr changes;
    Pb__Xattrs *xattrs;       /* as it shows them, once they are loaded */
    GPtrArray *xattr_changes; /* of Pb__SetXattrRequest, or NULL */

    /* A new one. */
    struct unsent *unsent; /* or NULL */
    bool is_draft;         /* and not under a name in a hidden directory */
    bool held;
    bool unsynced; /* it has changed since commit_make_new_durable() */
    bool kept;     /* by the sweep that is under way */
    unsigned opens;

    /* A directory. */
    GTree *names;
    bool listed; /* `names` has them all */
    bool hidden;

    /* A file that was there before. */
    GArray *readings;
    bool reads_forgotten;
    struct client_file *draft; /* or NULL */
    GArray *written;           /* extents that say which ranges the draft stands for */
    bool cut, appended;
    uint64_t cut_to, least_size;
    struct client_lock locked[2]; /* what it has locked exclusively: the ranges' hull, and flock */
    struct client_file *relocked; /* through which the commit holds those, or NULL */
};

struct transaction {
    struct view view;
    struct client *live;
    bool notices_all, reviewed, ended;
    struct mutex turn;
    GHashTable *by_ino;
    GPtrArray *seen; /* in order, and owning */
    size_t items, listed_names, readings;
    uint64_t cuts;   /* of the first map that it saw; see map_count_cuts() */
    uint64_t losses; /* client_losses() at its beginning */
    int failure;     /* with which written bytes were dropped */
    int broken;      /* what every call gives, since the servers may lack what it has shown */
    uint64_t calls;

    /* unsent.c */
    bool one_by_one;     /* the servers take no files in bulk */
    GHashTable *numbers; /* by partition */
    uint32_t lot_size;
    GQueue unsent; /* of struct seen, the oldest first */
    size_t unsent_bytes;

    /* send.c */
    struct fiber_group sender;
    bool has_sender, hurried;
    struct waitq hurry, sent;
    size_t sending;

    /* forget.c */
    bool has_hidden;
    size_t kept_items;
    uint8_t *forgotten; /* or NULL */
};

/* Waits for its turn. Gives -ESTALE once the transaction has been reviewed or has ended. */
int transaction_enter(struct client *client);
void transaction_leave(struct client *client);
int transaction_take_turn(struct transaction *transaction); /* for ending it; the same */

static inline struct transaction *transaction_of(struct client *client)
{
    g_assert(client->ops->enter == transaction_enter);
    return (struct transaction *)client;
}

static inline bool seen_is_edited(const struct seen *seen)
{
    return !seen->is_new && seen->now.nlink && (seen->written || seen->cut || seen->least_size);
}

/* `now`, with its trees and without a name. */
static inline Pb__Inode seen_inode(const struct seen *seen)
{
    Pb__Inode inode = seen->now;
    inode.trees = seen->base->trees;
    inode.n_trees = seen->base->n_trees;
    inode.name = (ProtobufCBinaryData){0};
    return inode;
}

/* transaction.c */
/* Finds the inode among those seen, or else in the live tree. */
int seen_get(struct transaction *transaction, uint64_t ino, struct seen **out);
/* Gives -ESTALE if the live inode's rights are no longer those by which access was granted. */
int seen_check_rights(struct transaction *transaction, const struct seen *seen);
bool seen_has_rights_of(const struct seen *seen, const Pb__Inode *live);
/* Takes the view's inode over. */
struct seen *seen_add(struct transaction *transaction, inode_view *view, bool is_new);
void seen_describe(struct transaction *transaction, struct seen *seen, struct client_attr *out);
void seen_touch(struct transaction *transaction, struct seen *seen, bool mtime_too);
/* Gives -E2BIG if it has no room for another name or inode. */
int transaction_make_room(struct transaction *transaction);
/* Takes the result of a request without which it cannot go on, and returns that for the call. */
int transaction_break(struct transaction *transaction, int result);
void transaction_end(struct client *client);
void seen_let_go(struct transaction *transaction,
                 struct seen *seen); /* may wait, unless it is new */
void seen_free(struct transaction *transaction, struct seen *seen);

/* unsent.c */
/* Sees to it that there is a number for a file in the partition, or sets `one_by_one`. */
int unsent_stock_numbers(struct transaction *transaction, uint32_t partition);
/* Gives NULL if a server has to make it. The caller names it before the next wait. */
int unsent_create(struct transaction *transaction, struct seen *directory,
                  const struct client_user *user, struct span name, const struct new_inode *what,
                  struct seen **out);
void unsent_drop(struct transaction *transaction, struct seen *seen);
/* Each returns false if the file must be sent first. The caller updates `now` and `xattrs`. */
bool unsent_write(struct transaction *transaction, struct seen *seen, uint64_t offset,
                  struct span data);
bool unsent_truncate(struct seen *seen, uint64_t size);
bool unsent_change_owners(struct transaction *transaction, struct seen *seen,
                          const struct client_setattr *change);
bool unsent_add_xattr(struct transaction *transaction, struct seen *seen,
                      const Pb__SetXattrRequest *request);

/* send.c */
void send_start(struct transaction *transaction); /* in the background; does not wait */
void send_stop(struct transaction *transaction);
/* Waits while the unsent files take all the memory that they may. */
int send_keep_pace(struct transaction *transaction);
int send_now(struct transaction *transaction, struct seen *seen); /* unless it has been sent */
/* Also gives the hidden directories their attributes, and puts them on disk with their files. */
int send_all(struct transaction *transaction);

/* forget.c */
int forget_if_due(struct transaction *transaction); /* between calls */
/* For a hidden directory that is not `listed`. */
bool forget_may_have(const struct transaction *transaction, uint64_t directory, struct span name);
/* If the inode is one that was forgotten, takes the view over and sets *out. */
int forget_recall(struct transaction *transaction, inode_view *view, struct seen **out);

/* commit.c: puts all that is below hidden directories on disk, as it is shown. */
int commit_make_new_durable(struct transaction *transaction);

/* entries.c */
int transaction_lookup(struct client *client, uint64_t directory, struct span name,
                       struct client_entry *out);
int transaction_mkdir(struct client *client, const struct client_user *user, uint64_t directory,
                      struct span name, uint32_t mode, struct client_entry *out);
int transaction_create(struct client *client, const struct client_user *user, uint64_t directory,
                       struct span name, const struct new_inode *what, struct client_entry *out);
int transaction_link(struct client *client, uint64_t ino, uint64_t directory, struct span name,
                     struct client_entry *out);
int transaction_unlink(struct client *client, uint64_t directory, struct span name);
int transaction_rmdir(struct client *client, uint64_t directory, struct span name);
int transaction_rename(struct client *client, uint64_t from_directory, struct span from_name,
                       uint64_t to_directory, struct span to_name, unsigned flags);
int transaction_list(struct client *client, uint64_t directory, uint64_t after_cookie,
                     client_dirent_visitor *visit, void *context);
GTree *entries_create(void);
/* Is the live directory still as it was seen? Each gives -EAGAIN if not. */
int entries_check_listing(struct transaction *transaction, struct seen *directory);
int entries_check_names(struct transaction *transaction, struct seen *directory);

/* changes.c */
int seen_load_xattrs(struct transaction *transaction, struct seen *seen);
/* Sets a hidden directory's mode and owners on its server, if those have changed. */
int seen_send_rights(struct transaction *transaction, struct seen *seen);
int transaction_setattr(struct client *client, uint64_t ino, const struct client_setattr *change,
                        struct client_attr *out);
int transaction_read_xattrs(struct client *client, uint64_t ino, xattrs_reader *read,
                            void *context);
int transaction_setxattr(struct client *client, const Pb__SetXattrRequest *request);

/* edits.c */
int transaction_open(struct client *client, uint64_t ino, int flags, struct client_file **out,
                     bool *keep_pages);
int transaction_close(struct client_file *file);
int transaction_read(struct client_file *file, uint64_t offset, size_t size, GBytes **out);
int transaction_write(struct client_file *file, uint64_t offset, struct span data);
int transaction_fallocate(struct client_file *file, int mode, uint64_t offset, uint64_t size);
int64_t transaction_seek(struct client_file *file, uint64_t offset, int whence);
int transaction_flush(struct client_file *file);
/* The same inode, opened in the live tree. Sends it first if need be. */
int edits_open_live(struct client_file *file, struct client_file **out);
/* What takes the file's writes: that, or for a file that was there its draft. */
int edits_open_target(struct client_file *file, struct seen *seen, struct client_file **out);
/* Takes the result of a write to that, and returns it if it is an error. */
int edits_end_write(struct transaction *transaction, struct seen *seen, uint64_t offset,
                    uint64_t size, bool appends, int result);
/* The first written range that ends after the offset, within `end`; of size 0 if there is none. */
struct extent edits_next_written(const struct seen *seen, uint64_t offset, uint64_t end);
int edits_truncate(struct transaction *transaction, struct seen *seen, uint64_t size);
/* Reads again what was read of the live file. Gives -EAGAIN if it differs. */
int edits_check_readings(struct transaction *transaction, struct seen *seen);

/* share.c */
int64_t transaction_share(struct client_file *to, uint64_t offset,
                          const struct client_range *ranges, size_t count);
int64_t transaction_yank(const struct client_user *user, const struct client_range *range,
                         struct client_file **out);
