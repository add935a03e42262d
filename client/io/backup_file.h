/* backup_file.h: a backup (client/backup/backup.h) in a local file. These block on its disk. */
#pragma once

#include "client/backup/backup.h"

struct backup_file {
    const char *path;
    void (*progress)(void *context, uint64_t done, uint64_t total); /* or NULL */
    void *context;
    uint64_t inodes; /* that were written */
    int fd;
    struct restore_report report;
};

/* The file appears whole and synced, for its owner alone, or not at all. Gives -EEXIST if the path
 * is in use, -ERR_NAME_TAKEN if the name is, and -EDEADLK if the path is on the cluster itself. */
int backup_file_write(struct client *client, const char *name, struct backup_file *file);
int backup_file_check(struct backup_file *file, Pb__BackupHead **head);
int backup_file_restore(struct client *client, struct backup_file *file, bool resume);
