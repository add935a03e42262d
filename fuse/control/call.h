/* call.h: a call on the control channel, and the verbs that serve it. For this folder alone. */
#pragma once
#include "fuse/control/control.h"

#define PERMITS_MAX 256 /* One that is pushed out, or runs out, is asked for again. */
#define SEAL_KEY_BYTES 32

/* The kernel's word that one request of one thread comes through a writable mount. */
struct permit {
    uint64_t ino;   /* on which it was set; 0 for no permit */
    bool is_admins; /* the thread has CAP_SYS_ADMIN */
    uint64_t thread, digest, until_ns;
};

/* What lasts for as long as a file or directory is open. */
struct attachment {
    GQueue tickets;
    struct ticket *own; /* for the handle's own file, or NULL */
    struct mount *transaction;
    GBytes *review; /* the list of its changes, once that has been asked for */
};

struct control {
    GHashTable *attachments; /* by handle */
    unsigned transactions;

    GHashTable *tickets;
    struct waitq ticket_unused;
    uint8_t seal_key[SEAL_KEY_BYTES];

    struct permit permits[PERMITS_MAX];
    unsigned permits_given;
    GHashTable *noreplace; /* the threads whose next rename must replace nothing */
};

struct call {
    fuse_req_t request;
    struct mount *mount;
    uint64_t ino;
    struct span value; /* the packed request, or what the xattr is set to */
    bool is_admins;    /* its permit says so */

    /* Of an ioctl. */
    void *handle;
    bool is_directory;
    const Pb__ControlRequest *body;
    Pb__ControlReply reply, *tree_reply; /* the second, if there is one, is for message_free() */

    /* Of an xattr. */
    const char *name, *argument; /* the second is the name's end, for a verb that takes one */
    GString *text;               /* the answer */
};

/* Returns 0 or a negative errno. */
typedef int verb_function(struct call *call);

/* Of the call's handle. It is made at its first use. */
struct attachment *attachment_of(const struct call *call);

/* describe.c */
verb_function describe_cluster, describe_chunkservers, describe_counters, describe_tree,
    describe_sum, describe_copies, describe_copies_in_force, describe_locations;
/* Adds the lines of `user.rfs.locations`, and says whether all fit in so many bytes. */
int describe_ranges(struct client *client, uint64_t ino, uint64_t offset, uint64_t length,
                    size_t bytes_max, GString *text, bool *whole);

/* list.c */
verb_function describe_entries, describe_located_entries;

/* sharing.c */
verb_function give_ticket, yank_range, forget_clip, share_ranges, give_sealed_ticket, append_file;
GHashTable *tickets_create(void);
void tickets_end(struct mount *mount, struct attachment *attachment);

/* threads.c */
verb_function give_permit, set_noreplace, clear_noreplace;
/* Takes the caller's permit for this very request on this inode, or with an `ino` of 0 on any. */
struct permit permit_take(const struct call *call, uint64_t ino);
