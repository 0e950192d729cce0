// Adds every branch of a weight file to the tree that it follows. `ran-hep attach` runs it on a copy of each input.
#include <TBranch.h>
#include <TFile.h>
#include <TLeaf.h>
#include <TObjString.h>
#include <TSystem.h>
#include <TTree.h>

#include <iostream>
#include <string>
#include <vector>

Long64_t add_branches(TTree *weights, TTree *tree)
{
   if (!weights || !tree || weights->GetEntries() != tree->GetEntries())
      gSystem->Exit(1);

   for (auto *from : TRangeDynCast<TBranch>(weights->GetListOfBranches())) {
      std::vector<double> buffer(from->GetLeaf(from->GetName())->GetLenStatic());
      from->SetAddress(buffer.data());
      TBranch *to = tree->Branch(from->GetName(), static_cast<void *>(buffer.data()), from->GetTitle());
      for (Long64_t entry = 0; entry < tree->GetEntries(); ++entry)
         if (from->GetEntry(entry) <= 0 || to->BackFill() < 0)
            gSystem->Exit(1);
      from->ResetAddress();
      to->ResetAddress();
   }

   tree->GetDirectory()->cd();
   if (tree->Write("", TObject::kOverwrite) <= 0)
      gSystem->Exit(1);
   return tree->GetEntries();
}

void attach()
{
   gErrorIgnoreLevel = kError; // classes without a dictionary are kept as they are
   TFile source(gSystem->Getenv("RAN_FRIEND"));
   TFile copy(gSystem->Getenv("RAN_COPY"), "UPDATE");
   Long64_t entries = add_branches(source.Get<TTree>("RAN"), copy.Get<TTree>(gSystem->Getenv("RAN_TREE")));
   if (const std::string reco = gSystem->Getenv("RAN_RECO_TREE"); !reco.empty())
      entries += add_branches(source.Get<TTree>("RAN_reco"), copy.Get<TTree>(reco.c_str()));
   for (const char *name : {"ran_sources", "ran_combine"})
      if (auto *table = source.Get<TObjString>(name))
         copy.WriteTObject(table, name);
   copy.Close();
   if (copy.TestBit(TFile::kWriteError))
      gSystem->Exit(1);
   std::cout << "attached " << entries << std::endl;
}
