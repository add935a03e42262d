/* fill.h: makes many files of one directory, with their bytes, by one request to its partition. */
#pragma once
#include "client/room/grants.h"
#include "client/session/session.h"
#include "format/bulk.h"

#define FILL_FILE_BYTES_MAX MIB  /* a larger file is worth requests of its own */
#define FILL_BYTES_MAX (4 * MIB) /* after which a request takes no further file */

/* A metaserver of 0.1.0 would turn these methods away for ever. */
static inline bool fill_is_served(const struct client *client)
{
    const struct map *map = router_map(client->router);
    return map && map->upgraded;
}

/* Does this result of a lot or a fill say to make the files one by one? */
static inline bool fill_is_refused(int result)
{
    return result == -EOPNOTSUPP || result == -EACCES;
}

/* What a create would make, but for times and ACLs. It borrows the directory's trees, and has that
 * one's number, which names the partition. */
Pb__Inode fill_inode_in(const Pb__Inode *directory, const struct client_user *user, uint32_t mode);

/* The room of a file that is yet to be sent. All zeros is none. */
struct fill_room {
    struct pledge bytes, files;
};

/* Adds room for so many files and bytes of the inode's owners, if that is at hand. Does not wait.
 * `room` may be NULL, to only ask. */
bool fill_take_room(struct client *client, const Pb__Inode *inode, unsigned files, uint64_t bytes,
                    struct fill_room *room);
/* Waits until there is room for one empty file, or none is to be had soon. Gives a wait's error. */
int fill_await_room(struct client *client, const Pb__Inode *inode);
bool fill_may_meet_quotas(const struct client *client);
void fill_return_room(struct client *client, struct fill_room *room);

struct fill_file {
    Pb__NewFile body; /* but for the bytes and the grant; the inode lists its trees */
    struct span bytes;
    struct fill_room *room; /* which the request uses up; or NULL */
};

/* `request` has all but the files and the slice. `copies` is the directory's. `reply` may be NULL.
 */
int fill_send(struct client *client, Pb__FillRequest request, uint32_t copies,
              struct fill_file *files, size_t count, Pb__FillReply **reply);
