/*
 * backup.h: the namespace as a stream. It is a snapshot of the root, which pins its slices, written
 * out with the preimages of older snapshots and the places of all their slices. The stream is
 * BACKUP_MAGIC, and then frames: four bytes of size and eight of XXH3, big-endian, and a message.
 * The first is a BackupHead; the rest are BackupPages, of which the last says so.
 */
#pragma once

#include "client/trees/trees.h"

#define BACKUP_MAGIC "RFS backup\n"
#define BACKUP_FORMAT 2
#define BACKUP_FRAME_BYTES_MAX (16 * MIB)
#define BACKUP_FRAME_HEAD_BYTES 12

/* Each gives 0 or a negative errno. Reading is exact, and gives -ENODATA at the end. */
struct backup_stream {
    int (*write)(void *context, struct span bytes);
    int (*read)(void *context, uint64_t offset, void *to, size_t size);
    void (*progress)(void *context, uint64_t done, uint64_t total); /* or NULL */
    void *context;
};

/* Takes the snapshot under this name, and writes it out. After an error it is released again. */
int backup_write(struct client *client, struct span name, const struct backup_stream *stream,
                 uint64_t *inodes);

/* Reads all of a stream. Gives -EBADMSG if it is damaged, cut short or no backup, and -EPROTO for
 * a newer format. *head is for message_free(). */
int backup_check(const struct backup_stream *stream, Pb__BackupHead **head);

struct restore_report {
    bool loaded; /* or else it had been before */
    size_t absent_chunkservers;
    size_t keys_left_out;
};

/*
 * Loads a backup into a cluster with new metaservers and the old chunkservers.
 *   -EXDEV      it is of another cluster, or of another number of partitions
 *   -ENOTEMPTY  the cluster has files or snapshots, and no restore is being resumed
 *   -EBUSY      a restore of another backup was cut short
 */
int backup_restore(struct client *client, const struct backup_stream *stream, bool resume,
                   struct restore_report *report);

/* Lets expiry and the other deletions go on after a restore. Gives -EBUSY if that was cut short. */
int backup_finish_restore(struct client *client);
