/*
 * errors.h: the results that programs of RFS give each other, and that no user sees.
 *
 * They are returned negated, beside errnos. The numbers travel in replies and lie in stored ones,
 * so none may change; two share a number only if no call can give both.
 */
#pragma once

enum {
    ERR_NOT_WRITER = 43,     /* the slice is not, or no longer, this client's to write */
    ERR_BORROWED = 66,       /* the slice's record is in another partition */
    ERR_MISMATCH = 76,       /* a name, a parent or an inode is not as a step expected */
    ERR_NAME_TAKEN = 76,     /* a backup's file exists */
    ERR_NOT_PRIMARY = 78,    /* another server answers for the partition now */
    ERR_RUN_AGAIN = 85,      /* the handler, or a daemon's logic, starts afresh after a wait */
    ERR_OVERLOADED = 87,     /* too many requests are under way: send it again later */
    ERR_NO_REPLY = 103,      /* the call was given up before its reply came */
    ERR_NO_BANK = 112,       /* nobody gives out grants just now */
    ERR_SUPERSEDED = 114,    /* it has been done, or a later request has taken its place */
    ERR_UNFINISHED = 115,    /* work that it needs is under way: try again */
    ERR_FOREIGN_STORE = 124, /* the folder is another server's, or of an unknown format */
    ERR_FENCED = 127,        /* the client may have lost a lock, and must find out first */
    ERR_TOKEN_EXPIRED = 127, /* a slice's token is too old */
    ERR_STARTING = 256,      /* the server does not serve the method yet; travels as EOPNOTSUPP */
};

/* These have the numbers of errnos that users do see, so only the call that gave one tells what it
 * means. Its caller must deal with it, or put another in its place. */
enum {
    ERR_WRONG_SERVER = 6,    /* another chunkserver has this address now */
    ERR_DISK_STUCK = 16,     /* a chunkserver's disk does not answer */
    ERR_JOINING = 16,        /* directories are still joining a tree */
    ERR_LOCK_LOST = 37,      /* the primary does not have the lock that the client counts on */
    ERR_NO_COPY = 61,        /* the server lacks that part of the slice, or those keys */
    ERR_END = 61,            /* there is no more to read */
    ERR_NOT_INLINE = 90,     /* the bytes would lie too far into the file to be inline */
    ERR_UNKNOWN_METHOD = 95, /* the server is too old for the method, or of another kind */
};

/* Words for a negative result, for a log line or a message. Use it in place of strerror() for all
 * but the errors of system calls. The text is never freed. */
const char *error_text(int error);
