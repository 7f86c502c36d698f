# Makes r_data.csv and r_answers.json. Run it in this folder, with energy, vegan and jsonlite.
set.seed(2010)
n <- 46
d <- data.frame(
  A = sample(c("a1", "a2", "a3"), n, TRUE, c(3, 2, 1)),
  B = sample(c("b1", "b2"), n, TRUE, c(2, 1)),
  age = round(runif(n, 20, 70), 1), stringsAsFactors = TRUE)
d$y1 <- round(rt(n, 3) + as.integer(d$A) / 2, 3)
d$y2 <- round(rexp(n) * as.integer(d$B) + d$age / 50, 3)
d <- d[order(d$A), ]
write.csv(d, "r_data.csv", row.names = FALSE, quote = FALSE)
y <- as.matrix(d[c("y1", "y2")])

one_way <- lapply(c(0.3, 1, 1.7, 2), function(index) {
  fit <- energy::disco(y, d["A"], index = index, R = 0)
  list(index = index, between = fit$between, within = fit$within, total = fit$total,
       statistic = fit$statistic,
       energy = energy::eqdist.e(dist(y)^index, table(d$A), distance = TRUE))
})

models <- lapply(c("A * B", "age + B + A", "A / B", "age * A"), function(right) {
  root <- sqrt(dist(y))
  fit <- vegan::adonis2(as.formula(paste("root ~", right)), d, permutations = 0, by = "terms")
  list(right = right, rows = rownames(fit), df = fit$Df, dispersion = fit$SumOfSqs)
})

manovas <- lapply(c(pillai = "Pillai", wilks = "Wilks"), function(test)
  unname(summary(manova(y ~ d$A), test = test)$stats[1, 2:6]))

jsonlite::write_json(list(one_way = one_way, models = models, manova = manovas),
                     "r_answers.json", auto_unbox = TRUE, digits = NA, pretty = TRUE)
