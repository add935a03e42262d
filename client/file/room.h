/*
 * room.h: a write returns only once it has room. Within this client's grants it is buffered.
 * Without one it is *direct*: it waits for its own commit, which the primary may refuse.
 */
#pragma once
#include "client/file/node.h"
#include "client/room/grants.h"

/* What fits in a full chunkserver's last room, and wastes little where a chain fails. */
#define SCARCE_BUFFER_BYTES (256 * KIB)
#define SCARCE_SLICE_BYTES MIB

/* Whose quotas a file is charged to. */
struct owners {
    uint32_t uid, gid;
    size_t tree_count;
    uint64_t trees[TREE_DEPTH_MAX];
};

bool owners_equal(const struct owners *a, const struct owners *b);

/* Of a node that has been opened for writing, as last seen. */
struct node_room {
    struct owners owners;
    uint64_t edition; /* of the quotas, when it was last looked at */
    bool reserves;    /* fallocate has set some of it aside */
};

void room_note_open(struct node *node, const Pb__Inode *inode);
void room_observe(struct node *node, const Pb__Inode *inode);

/* One write's search for room. */
struct room_search {
    struct open_file *file;
    uint64_t offset; /* or CLIENT_APPEND */
    size_t size;

    bool direct;
    bool reserved, looked; /* it goes where fallocate has set room aside; that has been found out */
    size_t count;
    struct claim claims[WRITE_CLAIMS_MAX];
};

void room_search_begin(struct room_search *search, struct open_file *file, uint64_t offset,
                       size_t size);

/* Is there room now, for the claims that it fills in? Does not wait. */
bool room_is_at_hand(struct room_search *search, bool opens_buffer);

/* Waits, so that the next look is likely to find room. Gives -ENOSPC or a wait's error. */
int room_seek(struct room_search *search);
