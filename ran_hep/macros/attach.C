// Adds every branch of a weight file to a tree. `ran-hep attach` runs it on a copy of each input.
#include <TBranch.h>
#include <TFile.h>
#include <TLeaf.h>
#include <TSystem.h>
#include <TTree.h>

#include <iostream>
#include <vector>

void attach()
{
   gErrorIgnoreLevel = kError; // classes without a dictionary are kept as they are
   TFile source(gSystem->Getenv("RAN_FRIEND"));
   TFile copy(gSystem->Getenv("RAN_COPY"), "UPDATE");
   auto *weights = source.Get<TTree>("RAN");
   auto *tree = copy.Get<TTree>(gSystem->Getenv("RAN_TREE"));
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

   const Long64_t entries = tree->GetEntries();
   tree->GetDirectory()->cd();
   const bool written = tree->Write("", TObject::kOverwrite) > 0;
   copy.Close();
   if (!written || copy.TestBit(TFile::kWriteError))
      gSystem->Exit(1);
   std::cout << "attached " << entries << std::endl;
}
