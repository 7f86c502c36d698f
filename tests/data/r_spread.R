# Run in this folder, with vegan 2.6-4: Rscript r_spread.R
set.seed(1)
group <- rep(c("a", "b", "c"), c(14, 10, 12))
counts <- matrix(rnbinom(36 * 12, size = 1, mu = rep(c(3, 5, 2), c(14, 10, 12))), 36)
write.csv(data.frame(group, counts), "r_spread.csv", row.names = FALSE)
methods <- c(euclidean = "euclidean", braycurtis = "bray")
rows <- NULL
for (metric in names(methods)) for (centre in c("median", "mean")) {
  d <- vegan::vegdist(counts, methods[[metric]])
  type <- if (centre == "mean") "centroid" else "median"
  plain <- vegan::betadisper(d, group, type)
  corrected <- vegan::betadisper(d, group, type, bias.adjust = TRUE)
  f <- c(anova(plain)$F[1], anova(corrected)$F[1])
  rows <- rbind(rows, data.frame(metric, centre, t(c(f, unname(plain$distances)))))
}
write.csv(rows, "r_spread_answers.csv", row.names = FALSE)
