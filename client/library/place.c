#include "client/library/place.h"

#include <errno.h>
#include <unistd.h>

#include "client/rights.h"
#include "format/limits.h"

int path_split(const char *path, struct span *above, struct span *name)
{
    size_t length = strlen(path), end = length;
    if (!length || length > WALK_BYTES_MAX)
        return length ? -ENAMETOOLONG : -ENOENT;
    while (end && path[end - 1] == '/')
        end--;
    size_t start = end;
    while (start && path[start - 1] != '/')
        start--;
    *above = start ? span_of(path, start) : span_of_text("/");
    *name = span_of(path + start, end - start);
    return 0;
}

int place_find(const struct caller *caller, const char *path, struct place *out)
{
    struct span above;
    int error = path_split(path, &above, &out->name);
    if (error)
        return error;
    out->must_be_directory = out->name.data[out->name.size] == '/';
    error = client_resolve_directory(caller->client, &caller->who, above, &out->directory);
    return !error && out->name.size > NAME_BYTES_MAX ? -ENAMETOOLONG : error;
}

int place_find_readable(const struct caller *caller, const char *path, uint64_t *ino)
{
    struct client_entry entry = {0};
    int error = client_resolve(caller->client, &caller->who, span_of_text(path), true, &entry);
    *ino = entry.attr.stat.st_ino;
    return error ? error : client_access(caller->client, &caller->who, *ino, R_OK);
}

bool place_is_entry(const struct place *place)
{
    return place->name.size && !span_equal(place->name, span_of_text(".")) &&
           !span_equal(place->name, span_of_text(".."));
}

int place_stat(const struct caller *caller, const struct place *place, struct stat *out)
{
    struct client_entry entry;
    int error = client_lookup(caller->client, place->directory.ino, place->name, &entry);
    if (!error)
        *out = entry.attr.stat;
    return error;
}

int place_may_add(const struct caller *caller, const struct place *place)
{
    if (place->directory.plainly_writable)
        return 0;
    return client_access(caller->client, &caller->who, place->directory.ino, W_OK | X_OK);
}

int place_may_remove(const struct caller *caller, const struct place *place,
                     const struct stat *inode)
{
    Pb__Inode directory = {.mode = place->directory.mode, .uid = place->directory.uid};
    Pb__Inode entry = {.uid = inode->st_uid, .gid = inode->st_gid};
    int error = place_may_add(caller, place);
    return error || rights_pass_sticky(&caller->who, &directory, &entry) ? error : -EPERM;
}

int place_make(const struct caller *caller, const struct place *place, uint32_t mode,
               struct stat *out)
{
    const struct client_directory *directory = &place->directory;
    int error = place_may_add(caller, place);
    if (error)
        return error == -EACCES && place_stat(caller, place, out) == 0 ? -EEXIST : error;

    /* Or else anybody could make a program that runs in the directory's group. */
    if ((directory->mode & S_ISGID) && (mode & S_IXGRP) &&
        !rights_keep_setgid(&caller->who, directory->uid, directory->gid))
        mode &= ~S_ISGID;

    struct client_user user = {caller->who.uid, caller->who.gid, caller->umask};
    struct client_entry entry;
    error = (S_ISDIR(mode) ? client_mkdir : client_create)(caller->client, &user, directory->ino,
                                                           place->name, mode, &entry);
    if (!error)
        *out = entry.attr.stat;
    return error;
}
