# Writes one made-up table in the forms that only R can. Run it in this folder.
library(haven)
table <- data.frame(
  y = c(1.5, NA, 3),
  count = c(1L, NA, 3L),
  state = factor(c("well", "dead", NA), c("well", "dead")),
  text = c("é \"q\"", "b\nc", NA),
  flag = c(TRUE, NA, FALSE),
  day = as.Date(c("2024-01-13", NA, "1950-02-01"))
)
dir.create("files", showWarnings = FALSE)
write.table(table, "files/write.table.txt")
write_sas(table, "files/table.sas7bdat")
write_sav(table, "files/table.zsav", compress = "zsav")
write_dta(table, "files/table.dta")
other <- data.frame(a = 1)
save(table, other, file = "files/table.RData")
saveRDS(tibble::as_tibble(table), "files/tibble.rds", version = 2, compress = "xz")

table$dose <- ordered(c("lo", "hi", "lo"), c("lo", "hi"))
table$time <- as.POSIXct(c("2024-01-13 10:00:00", NA, "2024-07-01 00:00:00"), tz = "Europe/Oslo")
table$span <- as.difftime(c(1, 2, NA), units = "hours")
table$answer <- labelled(c(2, 1, NA), c(yes = 1, no = 2))
table$scaled <- scale(c(1, 2, 3))
table$counter <- 1:3
table$parts <- list(1, 2, 3)
# bit64 keeps a 64-bit integer in the bytes of a double: here 2^60, its NA, and 2^60 + 1.
bytes <- as.raw(c(rep(0, 7), 16, rep(0, 7), 128, 1, rep(0, 6), 16))
table$id <- structure(readBin(bytes, "double", 3, endian = "little"), class = "integer64")
saveRDS(table, "files/table.rds")
