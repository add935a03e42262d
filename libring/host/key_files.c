/* key_files.c: makes and loads the files of keys. */
#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "host/files.h"
#include "host/setup.h"

#define KEY_FILE_BYTES_MAX 1024

static char *key_path(const char *folder, enum role role)
{
    return g_strdup_printf("%s/%s.key", folder, role_name(role));
}

static bool write_key(const char *folder, const struct keys *keys, enum role role, char **why)
{
    g_autofree char *line = keys_format(keys, role);
    g_autofree char *path = key_path(folder, role);
    return files_replace(path, line, 0600, why);
}

bool keys_generate(const char *folder, char **why)
{
    struct keys keys;
    keys_random(&keys);
    int error = files_make_folders(folder, 0700);
    if (error)
        return explain(why, "cannot make %s: %s", folder, g_strerror(-error));
    for (enum role role = ROLE_CLIENT; role <= ROLE_SERVER; role++) {
        g_autofree char *path = key_path(folder, role);
        if (access(path, F_OK) == 0)
            return explain(why, "%s exists already, and is not replaced", path);
    }
    return write_key(folder, &keys, ROLE_SERVER, why) &&
           write_key(folder, &keys, ROLE_ADMIN, why) && write_key(folder, &keys, ROLE_CLIENT, why);
}

static bool read_key(int fd, const char *path, enum role role, struct keys *keys, char **why)
{
    struct stat status;
    char text[KEY_FILE_BYTES_MAX];
    ssize_t size = fstat(fd, &status) == 0 ? read(fd, text, sizeof text) : -1;
    if (size < 0)
        return explain(why, "cannot read %s: %s", path, g_strerror(errno));
    if (status.st_mode & S_IRWXO)
        return explain(why, "%s is open to other users (mode %03o); run chmod o= on it", path,
                       status.st_mode & 0777);
    if (!keys_parse(span_of(text, size), keys))
        return explain(why, "%s is not an RFS key, or is damaged", path);
    if (MAX(keys->role, ROLE_CLIENT) < role)
        return explain(why, "%s holds %s %s key, and this needs the %s key", path,
                       keys->role == ROLE_NAMED ? "a" : "the", role_name(keys->role),
                       role_name(role));
    keys_lower(keys, role);
    return true;
}

bool keys_load_file(const char *path, enum role role, struct keys *keys, char **why)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    if (fd < 0)
        return explain(why, "cannot read %s: %s", path, g_strerror(errno));
    bool loaded = read_key(fd, path, role, keys, why);
    close(fd);
    return loaded;
}

bool keys_load(const char *folder, enum role role, struct keys *keys, char **why)
{
    for (enum role tried = role; tried <= ROLE_SERVER; tried++) {
        g_autofree char *path = key_path(folder, tried);
        if (faccessat(AT_FDCWD, path, F_OK, AT_EACCESS) == 0 || errno != ENOENT)
            return keys_load_file(path, role, keys, why);
    }
    return explain(why, "this needs the %s key, and there is no %s/%s.key", role_name(role), folder,
                   role_name(role));
}
