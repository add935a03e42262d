/*
 * transaction.h: what the files of a transaction share. It takes no lock until it commits. It notes
 * what it sees of the live tree, keeps its changes of names and attributes in memory, and puts new
 * inodes and written bytes into *drafts*: inodes without a name, which vanish if the client does.
 * Its calls take turns.
 */
#pragma once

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
    Pb__Entry old, now;
    bool only_listed; /* so the check of the directory covers it */
};

/* What a read of the live file gave. */
struct reading {
    uint64_t offset, size, hash;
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

    /* A directory. */
    GTree *names;
    bool listed; /* `names` has them all */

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
void transaction_end(struct client *client);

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
int edits_truncate(struct transaction *transaction, struct seen *seen, uint64_t size);
/* Reads again what was read of the live file. Gives -EAGAIN if it differs. */
int edits_check_readings(struct transaction *transaction, struct seen *seen);
