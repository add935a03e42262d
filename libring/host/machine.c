#include <errno.h>
#include <ifaddrs.h>
#include <mntent.h>
#include <netdb.h>
#include <sys/vfs.h>

#include "base/config/conf.h"
#include "host/files.h"

static struct span host_of_socket(const struct sockaddr *socket)
{
    if (socket && socket->sa_family == AF_INET)
        return span_of(&((const struct sockaddr_in *)socket)->sin_addr, sizeof(struct in_addr));
    if (socket && socket->sa_family == AF_INET6)
        return span_of(&((const struct sockaddr_in6 *)socket)->sin6_addr, sizeof(struct in6_addr));
    return span_of(NULL, 0);
}

bool machine_has_address(const char *address)
{
    g_autofree char *host = NULL;
    uint16_t port;
    struct addrinfo *found;
    if (conf_parse_address(address, &host, &port) != 0 ||
        getaddrinfo(host, NULL, &(struct addrinfo){.ai_socktype = SOCK_STREAM}, &found) != 0)
        return false;

    bool has = false;
    struct ifaddrs *interfaces;
    if (getifaddrs(&interfaces) == 0) {
        for (const struct addrinfo *each = found; each; each = each->ai_next)
            for (const struct ifaddrs *own = interfaces; own; own = own->ifa_next)
                has |= span_equal(host_of_socket(each->ai_addr), host_of_socket(own->ifa_addr));
        freeifaddrs(interfaces);
    }
    freeaddrinfo(found);
    return has;
}

bool machine_has_mount(const char *path)
{
    bool found = false;
    FILE *table = setmntent("/proc/self/mounts", "re");
    for (struct mntent *entry; table && (entry = getmntent(table));)
        if (strcmp(entry->mnt_dir, path) == 0)
            found = strcmp(entry->mnt_type, "fuse.rfs") == 0;
    if (table)
        endmntent(table);
    return found;
}

bool machine_has_dead_mount(const char *path)
{
    struct statfs space;
    return machine_has_mount(path) && statfs(path, &space) != 0 &&
           (errno == ENOTCONN || errno == ECONNABORTED);
}
