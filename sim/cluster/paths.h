/*
 * paths.h: the client's calls by path, in the kernel's place. They wait, so they need a fiber, and
 * return 0 or a negative errno. Like the kernel, they look a path up again after -ESTALE.
 */
#pragma once
#include <fcntl.h>

#include "client/client.h"

int path_stat(struct client *client, const char *path, struct stat *out);
int path_make(struct client *client, const char *path, uint32_t mode); /* S_IFDIR or S_IFREG */
int path_link(struct client *client, const char *from, const char *to);
int path_rename(struct client *client, const char *from, const char *to, unsigned flags);
int path_unlink(struct client *client, const char *path);
int path_rmdir(struct client *client, const char *path);

/* Heeds O_CREAT as well. */
int path_open(struct client *client, const char *path, int flags, struct client_file **out);

/* Makes the file if need be, writes and closes. Replaces the content, unless `flags` has O_APPEND.
 * With O_SYNC it calls fsync before it closes. */
int path_write(struct client *client, const char *path, struct span data, int flags);
int path_read(struct client *client, const char *path, GBytes **out);

/* From offset 0 to the end. */
int opened_read_all(struct client_file *file, GBytes **out);

/* Closes it. Returns `error` if that is one, else the result of closing. */
int opened_close(struct client_file *file, int error);

struct listed {
    uint64_t ino;
    char name[];
};

/* Gives the struct listed of a directory, but for "." and "..", in an array that frees them. */
int directory_list(struct client *client, uint64_t directory, bool with_attrs, GPtrArray **out);

/* Mixes all that is at and below the path into *digest; if `exact`, inode numbers and ctimes too.
 */
int path_digest(struct client *client, const char *path, bool exact, uint64_t *digest);

/* Visits the names of a directory, without "." and ".." or attributes, until the visitor returns
 * false. A thousand take one request. Unlike client_readdir(), a crowd spreads over all servers. */
int path_fetch_names(struct client *client, const struct client_credentials *who, struct span path,
                     client_dirent_visitor *visitor, void *context);
